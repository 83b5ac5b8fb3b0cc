"""Functions that contain a casppd solve, which CasADi itself can neither store nor turn into C."""

import pickle
from collections.abc import Callable
from typing import Any, NoReturn

import casadi as ca

# The members of a Function that return another, which calls the same solver.
DERIVING = (
    "expand", "factory", "fold", "forward", "jacobian", "map", "mapaccum", "reverse", "slice", "wrap", "wrap_as_needed",
)  # fmt: skip


class Unsaveable(ca.Function):
    """CasADi would write a file that nothing can read, so the writing is refused."""

    def save(self, *arguments: Any) -> NoReturn:
        raise RuntimeError(
            "CasADi cannot store a function that contains a casppd solver. Use pickle on the solver itself, or on "
            "the result of opti.to_function"
        )

    serialize = save

    def generate(self, *arguments: Any) -> NoReturn:
        raise RuntimeError(
            "CasADi cannot generate code for a casppd solver. Use casppd.export(solver, folder, **arguments), which "
            "needs a typical call, or generate_dependencies for the problem's functions alone"
        )

    export_code = generate

    def __reduce__(self) -> tuple[Any, ...]:
        raise pickle.PicklingError(
            "A function derived from a casppd solver cannot be stored. Use pickle on the solver, and derive it again"
        )

    def __copy__(self) -> Any:
        return self  # as with any Function, a copy is another handle to the same one

    def __deepcopy__(self, memo: Any = None) -> Any:
        return self


def _deriving(name: str) -> Callable[..., ca.Function]:
    def derive(self: ca.Function, *arguments: Any) -> ca.Function:
        derived = getattr(ca.Function, name)(self, *arguments)
        derived.__class__ = Unsaveable
        return derived

    return derive


for _name in DERIVING:
    setattr(Unsaveable, _name, _deriving(_name))
