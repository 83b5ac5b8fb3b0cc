"""What `opti.to_function` returns."""

from typing import Any

import casadi as ca

from casppd.frontend.nlpsol import Solver, load_solver
from casppd.frontend.storage import formats as storage
from casppd.frontend.storage.unsaveable import Unsaveable


class OptiFunction(Unsaveable):
    """`before` gives the solver's arguments by name; `after` takes the inputs, x and lam_g, and gives the outputs."""

    def __init__(self, name: str, solver: Solver, before: ca.Function, after: ca.Function, details: list[Any]) -> None:
        """`details` are the names of the inputs and outputs, and the options, as far as they were given."""
        self._name, self.solver, self.parts, self._details = name, solver, (before, after), details
        inputs = [ca.MX.sym(f"i{k}", before.sparsity_in(k)) for k in range(before.n_in())]
        result = solver.call(dict(zip(before.name_out(), before.call(inputs, True, False), strict=True)))
        outputs = after.call([*inputs, ca.MX(result["x"]), ca.MX(result["lam_g"])], True, False)
        super().__init__(name, inputs, outputs, *details)

    def stats(self, memory: int = 0) -> dict[str, Any]:
        return self.solver.stats()

    def __reduce__(self) -> tuple[Any, ...]:
        return load_function, (storage.pack_function(self._name, self.solver.stored(), self.parts, self._details),)


def load_function(state: dict[str, Any]) -> OptiFunction:
    """Stored pickles name this function, so it must stay at this place."""
    name, solver, (before, after), details = storage.unpack_function(state)
    return OptiFunction(name, load_solver(solver), before, after, details)
