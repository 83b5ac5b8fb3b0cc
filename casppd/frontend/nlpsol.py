"""The counterpart of casadi.nlpsol."""

import functools
import threading
from typing import Any, NoReturn

import casadi as ca

from casppd.call.options.ipopt import SAME_MEANING
from casppd.call.options.reading import GENERAL, SETTINGS, SOLVER_NAME, copy_options, split_group, with_option_file
from casppd.derivatives.named import SIGNATURES
from casppd.engine.engine import Solution
from casppd.frontend.calling.callbacks import SolverNode
from casppd.frontend.calling.conversion import DEFAULTS, as_arguments
from casppd.frontend.calling.runner import Runner
from casppd.frontend.storage import formats as storage
from casppd.frontend.storage.unsaveable import Unsaveable
from casppd.problem.arguments import Arguments, BadArgument

casadi_nlpsol = ca.nlpsol  # CasADi's own, whatever is redirected later

# CasADi does not keep a Python Callback alive, so each is held here for as long as some graph uses it.
_nodes_in_use: list[tuple[ca.WeakRef, SolverNode]] = []
_nodes_lock = threading.Lock()


class Solver(Unsaveable):
    """A casadi.Function with nlpsol's signature. Numerical calls go straight to the solver."""

    def __init__(self, name: str, nlp: Any, options: dict[str, Any], is_redirected: bool = False) -> None:
        """One that `is_redirected` reads an empty argument as zeros and keeps the shape of g, as CasADi does."""
        if not (name.isidentifier() and ca.Function.check_name(name)):
            raise BadArgument(
                f"The solver's name must be a letter followed by letters, digits or single underscores, not {name!r}"
            )
        self._name, self._given = name, copy_options(options)
        self.runner = Runner(nlp, options, is_redirected)

    @functools.cached_property
    def this(self) -> Any:
        """The C++ object, which CasADi looks up under this name. It takes longer to build than a small solve."""
        node = SolverNode(f"{self._name}_ppd", self.runner)
        inputs = node.mx_in()
        # Graphs copy the body of a Function that they call, but only refer to one that is never inlined.
        call = ca.Function(f"{self._name}_call", inputs, node.call(inputs), {"never_inline": True})
        with _nodes_lock:
            _nodes_in_use[:] = [entry for entry in _nodes_in_use if entry[0].alive()] + [(ca.WeakRef(call), node)]
        defaults = {"default_in": list(DEFAULTS.values())}
        return ca.Function(self._name, inputs, call.call(inputs), Arguments._fields, Solution._fields, defaults).this

    def call(self, given: Any, *flags: bool) -> Any:
        is_named = isinstance(given, dict)
        arguments = None
        if is_named or len(given) == len(Arguments._fields):
            named = given if is_named else dict(zip(Arguments._fields, given, strict=True))
            try:
                arguments = as_arguments(named, self.runner.shapes, empty_is_zero=self.runner.is_redirected)
            except BadArgument:
                self.runner.forget()
                raise
        if arguments is None:
            return super().call(given, *flags)
        solution = self.runner.solve(arguments).result.solution
        outputs = self.runner.as_matrices(solution)
        return dict(zip(Solution._fields, outputs, strict=True)) if is_named else outputs

    def stats(self, memory: int = 0) -> dict[str, Any]:
        return self.runner.stats()

    def oracle(self) -> ca.Function:
        return self.runner.named.oracle

    def get_function(self, name: str | None = None) -> Any:
        return list(SIGNATURES) if name is None else self.runner.named.get(name)

    def has_function(self, name: str) -> bool:
        return name in SIGNATURES

    def find_function(self, name: str, depth: int = -1) -> ca.Function:
        return self.runner.named.get(name) if name in SIGNATURES else self.oracle().find_function(name, depth)

    def generate_dependencies(self, file_name: str, options: dict[str, Any] | None = None) -> str:
        return self.runner.named.generate(file_name, options or {})

    def has_option(self, name: str) -> bool:
        return name in GENERAL or name in (SOLVER_NAME, "ipopt")

    def print_options(self) -> None:
        print("Options of casppd:", *(f"{SOLVER_NAME}.{name}" for name in SETTINGS), *sorted(GENERAL), sep="\n")

    def print_option(self, name: str) -> NoReturn:
        raise RuntimeError("casppd describes its options in docs/options.md; print_options() lists them")

    def change_option(self, name: str, value: Any) -> NoReturn:
        raise RuntimeError(f"A casppd solver's options are fixed; build another with the new value of {name}")

    def stored(self) -> dict[str, Any]:
        return storage.pack(self._name, self.runner, self._given)

    def __reduce__(self) -> tuple[Any, ...]:
        return load_solver, (self.stored(),)


def load_solver(state: dict[str, Any]) -> Solver:
    """Stored pickles name this function, so it must stay at this place."""
    return Solver(*storage.unpack(state))


def options_for_casadi(solver: str, options: dict[str, Any]) -> dict[str, Any]:
    """Without our options; Ipopt gets those of them that it shares, so that a comparison is one word."""
    own, others = split_group(options, SOLVER_NAME)
    if solver != "ipopt" or not own:
        return others
    ipopts, general = split_group(others, "ipopt")
    return general | {"ipopt": {name: own[name] for name in SAME_MEANING if name in own} | ipopts}


def nlpsol(name: str, solver: str, nlp: Any, opts: dict[str, Any] | None = None) -> ca.Function:
    """Like casadi.nlpsol, with the further solver "ppd". Any other solver is CasADi's."""
    if solver == SOLVER_NAME:
        return Solver(name, nlp, with_option_file(opts or {}))
    return casadi_nlpsol(name, solver, nlp, options_for_casadi(solver, opts or {}))
