"""The user's problem, in any form that nlpsol takes, as four checked expressions."""

from contextlib import suppress
from typing import Any, NamedTuple

import casadi as ca

FIELDS = ("x", "p", "f", "g")


class BadProblem(ValueError, RuntimeError):
    """A RuntimeError too, because that is what code written for CasADi catches."""


class Expressions(NamedTuple):
    x: Any
    p: Any
    f: Any
    g: Any

    def argument_shapes(self) -> list[tuple[int, int]]:
        x, g = self.x.shape, self.g.shape
        return [x, self.p.shape, x, x, g, g, x, g]

    def function(self, name: str = "nlp", options: dict[str, Any] | None = None) -> ca.Function:
        return ca.Function(name, [self.x, self.p], [self.f, self.g], ["x", "p"], ["f", "g"], options or {})


def _fields_of_function(function: ca.Function) -> dict[str, Any]:
    if function.n_in() != 2 or function.n_out() != 2:
        raise BadProblem(f"nlp must be a Function (x, p) -> (f, g), not {function}")
    inputs = function.sx_in() if function.is_a("SXFunction") else function.mx_in()
    return dict(zip(FIELDS, [*inputs, *function.call(inputs, function.is_a("MXFunction"), False)], strict=True))


def as_importer(compiled: str | ca.Importer) -> ca.Importer:
    """Of a C file or a library."""
    return (
        ca.Importer(compiled, "shell" if compiled.endswith(".c") else "dll") if isinstance(compiled, str) else compiled
    )


def _fields(nlp: Any) -> dict[str, Any]:
    if isinstance(nlp, ca.NlpBuilder):
        if any(nlp.discrete):
            raise BadProblem(f"variable {list(nlp.discrete).index(True)} is an integer; all must be continuous")
        return {"x": ca.vertcat(*nlp.x), "f": nlp.f, "g": ca.vertcat(*nlp.g)}
    if isinstance(nlp, str | ca.Importer):
        nlp = ca.external("nlp", as_importer(nlp))
    if isinstance(nlp, ca.Function):
        return _fields_of_function(nlp)
    if not isinstance(nlp, dict):
        raise TypeError(f"nlp must be a dict with keys x, p, f, g, or a Function, not {type(nlp).__name__}")
    if unknown := [key for key in nlp if key not in FIELDS]:
        raise BadProblem(f"nlp has the unknown key {unknown[0]!r}; the keys are x, p, f and g")
    # casadi.tools structures carry their vector in `cat`.
    return {key: getattr(value, "cat", value) for key, value in nlp.items()}


def _as_kind(key: str, value: Any, kind: type) -> Any:
    if isinstance(value, kind):
        return value
    if isinstance(value, ca.SX | ca.MX):
        raise BadProblem(f"nlp['{key}'] is {type(value).__name__}, but nlp['x'] is {kind.__name__}")
    return kind() if value is None else kind(ca.vertcat(*value) if isinstance(value, list | tuple) else value)


def dense_column(expression: Any) -> Any:
    return expression if expression.size2() == 1 and expression.is_dense() else ca.densify(ca.vec(expression))


def read_expressions(nlp: Any) -> Expressions:
    return read_with_shape(nlp)[0]


def read_with_shape(nlp: Any) -> tuple[Expressions, bool]:
    """And whether g, which becomes a column, was a row."""
    fields = _fields(nlp)
    kind: Any = type(fields.get("x"))
    if kind not in (ca.SX, ca.MX):
        raise BadProblem("nlp['x'] must be a symbolic SX or MX vector")
    x, p, f, g = (_as_kind(key, fields.get(key), kind) for key in FIELDS)
    if not x.is_valid_input() or not x.is_dense():
        raise BadProblem("nlp['x'] must be a dense vector and consist of symbols alone")
    if not p.is_valid_input():
        raise BadProblem("nlp['p'] must consist of symbols alone")
    if not p.is_dense():  # the entries outside its pattern are then ignored
        sparse, p = ca.Function("sparse", [x, p], [f, g]), kind.sym("p", *p.shape)
        f, g = sparse.call([x, ca.project(p, sparse.sparsity_in(1))], True, False)
    if f.numel() > 1:
        raise BadProblem(f"nlp['f'] must be a scalar, but has shape {f.shape}")
    for key, vector in (("x", x), ("g", g)):
        if min(vector.shape) > 1:
            raise BadProblem(f"nlp['{key}'] must be a dense vector, but has shape {vector.shape}; use casadi.vec")
    return Expressions(x, p, f if f.nnz() else kind(0), dense_column(g)), g.size1() == 1 < g.size2()


def expanded(expressions: Expressions) -> Expressions:
    """As SX, unless an operation, such as a linear solve, has no scalar form."""
    if isinstance(expressions.x, ca.MX):
        with suppress(RuntimeError):
            return read_expressions(expressions.function().expand())
    return expressions
