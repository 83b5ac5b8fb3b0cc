"""Putting NAME.c together: CasADi's functions, the solver, the tables, and the interface."""

import re

import casadi as ca

from casppd.exporting.ctext import RESERVED, Tables, template
from casppd.exporting.refusals import CannotExport, check_generated

SOLVER_FILES = ("state.c", "model.c", "solver.c", "call.c")  # each uses those before it
LARGEST_SHORT = 2**16 - 1
BYTES_OF_ENTRY = 8  # of the workspace

# Functions of C's library, which a solver of the same name would replace in the whole program.
_MATHEMATICAL = """acos acosh asin asinh atan atan2 atanh cbrt ceil copysign cos cosh drem erf erfc exp exp2 expm1 fabs
fdim finite floor fma fmax fmin fmod frexp gamma hypot ilogb isfinite isinf isnan j0 j1 jn ldexp lgamma log log10 log1p
log2 logb lrint lround modf nan nearbyint nextafter pow remainder remquo rint round scalb scalbn signbit sin sincos sinh
sqrt tan tanh tgamma trunc y0 y1 yn"""
_OTHERS = """abort abs calloc clock close div exit fflush fopen fprintf free getc index main malloc memcmp memcpy
memmove memset open printf ptrdiff_t putchar puts qsort raise rand random read realloc remove rename scanf select signal
size_t sleep sprintf strlen system time wait write"""
_LIBRARY = {name + suffix for name in _MATHEMATICAL.split() for suffix in ("", "f", "l")} | set(_OTHERS.split())


def check_name(name: str) -> None:
    """It becomes that of the files, and the start of each public name."""
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII):
        raise CannotExport(f"the name {name!r} must be an ASCII letter followed by letters, digits or underscores")
    if name in RESERVED or name in _LIBRARY or name.lower().startswith("casadi"):
        raise CannotExport(f"the name {name!r} has a meaning in C or in CasADi's code. Choose another")


def _without_comments(code: str) -> str:
    return re.sub(r"/\*.*?\*/", "", code, flags=re.DOTALL)


def _check_for_clashes(name: str, header: str, code: str) -> None:
    """Of a public name with one of the solver's own."""
    code = _without_comments(code)
    own = set(re.findall(r"^(?:static|typedef)\b[^=(;\n]*?(\w+)\s*[=(\[;]", code, re.MULTILINE))
    for declaration in re.findall(r"^(?:static const double \w+ =|enum\b[^;(]*\{)[^;]*", code, re.MULTILINE):
        own.update(re.findall(r"\b[A-Z]\w+", declaration))
    public = {name, *re.findall(rf"\b(?:{name}|{name.upper()})_\w+", _without_comments(header))}
    for clash in sorted(own & public):
        raise CannotExport(f"the name {name!r} would define {clash}, which the solver's code uses. Choose another")


class Source:
    def __init__(self, name: str) -> None:
        check_name(name)
        self.name = name
        self.tables = Tables()
        self._generator = ca.CodeGenerator(f"{name}_model", {"with_export": False})
        self._functions: dict[str, str] = {}
        self._casadi_reals = 0
        self.integers = self._pointers = 1
        self._solver_reals = 0

    def function(self, function: ca.Function | None) -> str:
        """Has CasADi write it, unless an equal one is written already. Returns its name in C."""
        if function is None:
            return "NULL"
        key = function.serialize()
        if key not in self._functions:
            name = self._functions[key] = f"{self.name}_{function.name()}_{len(self._functions)}"
            inputs = function.sx_in() if function.is_a("SXFunction") else function.mx_in()
            named = ca.Function(re.sub("_+", "_", name), inputs, function.call(inputs, True, False))
            try:
                self._generator.add(named)
            except RuntimeError as error:
                raise CannotExport(f"CasADi says: {str(error).splitlines()[-1]}") from error
            self._functions[key] = named.name()
            self._casadi_reals = max(self._casadi_reals, named.sz_w())
            self.integers = max(self.integers, named.sz_iw())
            self._pointers = max(self._pointers, named.sz_arg(), named.sz_res())
        return self._functions[key]

    def make_room(self, reals: int) -> None:
        """For a solve. Solves take turns, and so share their memory."""
        self._solver_reals = max(self._solver_reals, reals)

    @property
    def reals(self) -> int:
        """Of the workspace, as far as solves need them."""
        return self._casadi_reals + self._solver_reals

    def header_fields(self, reals: int, tolerance: float, max_iterations: int) -> dict[str, object]:
        """With the part that the headers of solvers and controllers share."""
        names = {"name": self.name, "NAME": self.name.upper()}
        sizes = {"reals": reals, "integers": self.integers, "bytes": BYTES_OF_ENTRY * (reals + self.integers)}
        shared = template("shared.h", **names, **sizes, tolerance=repr(tolerance), max_iterations=max_iterations)
        return {**names, "shared": shared.rstrip()}

    def text(self, header: str, interface: str) -> str:
        model = self._generator.dump()
        check_generated(model)
        code = template(
            "file.c",
            name=self.name,
            model=model.strip(),
            index="unsigned short" if self.tables.largest_index <= LARGEST_SHORT else "unsigned int",
            casadi_reals=self._casadi_reals,
            casadi_pointers=self._pointers,
            solver="\n".join(map(template, SOLVER_FILES)),
            tables=self.tables.text(),
            interface=interface.rstrip(),
        )
        _check_for_clashes(self.name, header, code)
        return code
