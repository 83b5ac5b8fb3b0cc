"""What cannot become C that runs by itself."""

import re
from collections.abc import Iterable

import casadi as ca

from casppd.call.options.reading import Options
from casppd.derivatives.reading.calls import MAPS, parts_of
from casppd.problem.arguments import BadArgument

_SELF_CONTAINED = {
    "SXFunction", "MXFunction", *MAPS, "MapSum", "Switch", "LinearInterpolant", "LinearInterpolantJac",
    "BSplineInterpolant", "FastNewton",
}  # fmt: skip
_WRITE_IT_OUT = "Write it as CasADi expressions"
_FIXED_STEPS = "Write the steps as CasADi expressions, or use the integrator 'rk' with the option simplify"
_KINDS = {
    "CallbackInternal": ("a Callback, which runs in Python", _WRITE_IT_OUT),
    "CvodesInterface": ("a CVODES integrator", _FIXED_STEPS),
    "IdasInterface": ("an IDAS integrator", "State the equations by collocation"),
    "Collocation": ("a collocation integrator", "State the equations by collocation"),
    "RungeKutta": ("an integrator", "Give it the option simplify"),
    "KinsolInterface": ("a KINSOL rootfinder", "Make its unknowns variables, and its equations constraints"),
    "Newton": ("a rootfinder", "Make its unknowns variables, and its equations constraints"),
    "GenericExternal": ("an external function, whose code is not at hand", _WRITE_IT_OUT),
}


class CannotExport(BadArgument):
    def __str__(self) -> str:
        return f"This cannot be exported as C: {self.args[0]}"


def check_functions(functions: Iterable[ca.Function]) -> None:
    for function in functions:
        for part in parts_of(function):
            kind = part.class_name()
            if kind not in _SELF_CONTAINED:
                what, advice = _KINDS.get(kind, (f"a function of CasADi's class {kind}", _WRITE_IT_OUT))
                raise CannotExport(f"{part.name()!r} is {what}. {advice}")


def check_options(options: Options) -> None:
    """Those that only choose a way to the solution have no effect on the exported solver, and are let through."""
    settings = options.settings
    for name in ("rho", "omega", "tau"):
        if getattr(settings, name):
            raise CannotExport(f"the option {name} is {getattr(settings, name):g}, and the exported solver has only 0")
    if settings.method != "staged":
        raise CannotExport(f"the option method is {settings.method!r}, and the exported solver has only 'staged'")
    if options.general.get("iteration_callback") is not None:
        raise CannotExport("the option iteration_callback is a Callback, which runs in Python. Leave it out")


def check_generated(code: str) -> None:
    """CasADi writes code for some nodes that does not compile, or that needs more than arithmetic."""
    if error := re.search(r"^\s*#error\s*(.*)", code, re.MULTILINE):
        raise CannotExport(f"CasADi says: {error[1]}")
    if re.search(r"#include <stdio.h>", code):
        raise CannotExport("the model prints, through monitor or printme. Leave those out")
    for header in set(re.findall(r"#include\s*(\S+)", code)) - {"<math.h>", "<float.h>"}:
        raise CannotExport(f"CasADi's code for the model needs the header {header}")
