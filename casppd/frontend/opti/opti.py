"""The counterpart of casadi.Opti, and solving an existing one."""

import dataclasses
import functools
import sys
from collections.abc import Callable
from typing import Any

import casadi as ca

from casppd.call.caller import Iteration, Request
from casppd.call.options.reading import SOLVER_NAME, read_options, with_group
from casppd.call.statistics import RAISED
from casppd.engine.engine import Solution
from casppd.frontend.calling.conversion import as_arguments
from casppd.frontend.nlpsol import Solver, options_for_casadi
from casppd.frontend.opti.problem import OptiProblem, live_view, with_places
from casppd.frontend.opti.solution import AdvancedMembers, OptiSol
from casppd.frontend.opti.spread import Spread

# CasADi's own versions of what Opti overrides, whatever is redirected later.
_OVERRIDDEN = """__init__ __copy__ __deepcopy__ advanced callback callback_class casadi_solver copy debug minimize
return_status solve solve_limited solver stats to_function"""
CASADI = {name: getattr(ca.Opti, name) for name in _OVERRIDDEN.split()}


@dataclasses.dataclass
class _State:
    options: dict[str, Any] | None = None  # None while the solver is one of CasADi's
    problem: OptiProblem | None = None
    stats: Callable[[], dict[str, Any]] | None = None  # None unless the last solve was ours
    callback: ca.OptiCallback | None = None
    objective_place: str = "an unknown line"


def _state(opti: ca.Opti) -> _State:
    state: _State = vars(opti).get("_casppd") or vars(opti).setdefault("_casppd", _State())
    return state


def _problem(opti: ca.Opti, view: ca.OptiAdvanced, options: dict[str, Any]) -> OptiProblem:
    state = _state(opti)
    if state.problem is None or not state.problem.fits(view, options):
        state.problem = OptiProblem(view, options)
    return state.problem


def _callback(opti: ca.Opti) -> ca.OptiCallback | None:
    return _state(opti).callback or getattr(opti, "_cb", None)  # a plain Opti keeps its function there


def _solve(opti: ca.Opti, options: dict[str, Any], accept_limits: bool) -> OptiSol:
    state, callback = _state(opti), _callback(opti)
    state.stats = RAISED.copy
    with live_view(opti, callback) as view:
        runner = _problem(opti, view, options).solver.runner
        view.solve_prepare()
    arguments = as_arguments(view.arg(), runner.shapes)
    assert arguments is not None

    def store(solution: Solution) -> None:
        view.res(dict(zip(Solution._fields, runner.as_matrices(solution), strict=True)))

    def on_iteration(iteration: Iteration) -> None:
        store(iteration.solution())
        state.stats = (RAISED | {"iter_count": iteration.number, "return_status": "unknown"}).copy
        try:
            if callback is not None:
                callback.call(iteration.number)
        except Exception:
            if not options.get("iteration_callback_ignore_errors"):
                raise

    hooks = () if callback is None else (on_iteration,)
    describe = functools.partial(with_places, view, objective_place=state.objective_place)
    outcome = runner.run(arguments, Request(hooks, describe))
    store(outcome.result.solution)
    state.stats = functools.partial(runner.statistics, outcome)
    status = outcome.result.status
    if not status.success and not (accept_limits and status.unified == "SOLVER_RET_LIMITED"):
        raise RuntimeError(
            f"Solver failed: return_status is '{status.value}'. {outcome.message}\n"
            "You may use opti.debug.value to investigate the latest values of variables."
        )
    snapshot = _snapshot(opti)
    return OptiSol(snapshot, Spread(snapshot, runner, arguments, outcome))


def _solve_with_chosen(opti: ca.Opti, method: str) -> Any:
    state = _state(opti)
    if state.options is not None:
        return _solve(opti, state.options, accept_limits=method == "solve_limited")
    state.stats = None
    return CASADI[method](opti)


def _snapshot(opti: ca.Opti) -> "OptiAdvanced":
    snapshot = OptiAdvanced.__new__(OptiAdvanced)
    ca.OptiAdvanced.__init__(snapshot, CASADI["copy"](opti))
    snapshot._casppd = dataclasses.replace(_state(opti), callback=None)
    return snapshot


def _is_ours(opti: ca.Opti) -> bool:
    return _state(opti).options is not None or _state(opti).stats is not None


def choose_ppd(opti: ca.Opti, options: dict[str, Any]) -> None:
    read_options(options)
    _state(opti).options = options


class Opti(ca.Opti):
    """Like casadi.Opti, with the further solver "ppd"."""

    # `redirect` installs these methods on casadi.Opti itself, so they cannot use super().

    def __init__(self, *arguments: Any) -> None:
        CASADI["__init__"](self, *arguments)
        if arguments and isinstance(arguments[0], ca.Opti):  # another handle to the same problem
            self._casppd = _state(arguments[0])

    def minimize(self, *arguments: Any) -> None:
        CASADI["minimize"](self, *arguments)
        caller = sys._getframe(1)
        _state(self).objective_place = f"{caller.f_code.co_filename}:{caller.f_lineno}"

    def solver(self, solver: str, plugin_options: Any = None, solver_options: Any = None) -> None:
        if solver == SOLVER_NAME:
            choose_ppd(self, with_group(plugin_options, SOLVER_NAME, solver_options))
        else:
            _state(self).options = _state(self).stats = None
            options = options_for_casadi(solver, plugin_options or {})
            CASADI["solver"](self, solver, with_group(options, solver, solver_options) if solver_options else options)

    def solve(self) -> Any:
        return _solve_with_chosen(self, "solve")

    def solve_limited(self) -> Any:
        return _solve_with_chosen(self, "solve_limited")

    def stats(self) -> dict[str, Any]:
        state = _state(self)
        if state.stats is None and state.options is not None:
            raise RuntimeError("No stats available: casppd has not solved this Opti yet")
        return dict(state.stats() if state.stats else CASADI["stats"](self))

    def return_status(self) -> str:
        stats = _state(self).stats
        return str(stats()["return_status"] if stats else CASADI["return_status"](self))

    @property
    def debug(self) -> Any:
        return _snapshot(self) if _is_ours(self) else CASADI["debug"].fget(self)

    @property
    def advanced(self) -> Any:
        return _snapshot(self) if _is_ours(self) else CASADI["advanced"].fget(self)

    @property
    def casadi_solver(self) -> Solver:
        state = _state(self)
        if state.options is None and state.problem is not None and state.stats is not None:
            return state.problem.solver
        if state.options is None:
            return CASADI["advanced"].fget(self)._casadi_solver()  # type: ignore[no-any-return]
        with live_view(self, _callback(self)) as view:
            return _problem(self, view, state.options).solver

    def callback(self, fh: Any = None) -> None:
        CASADI["callback"](self, fh)
        if fh is None:
            self._fh = self._cb = None

    def callback_class(self, *callback: ca.OptiCallback) -> None:
        CASADI["callback_class"](self, *callback)
        _state(self).callback = self._cb = callback[0] if callback else None

    def copy(self) -> Any:
        clone = CASADI["copy"](self)
        if isinstance(self, Opti):
            clone.__class__ = Opti
        clone._casppd = dataclasses.replace(_state(self), callback=None)
        return clone

    def __copy__(self) -> Any:
        """As in CasADi, another handle to the same problem."""
        return (Opti if isinstance(self, Opti) else ca.Opti)(self)

    def __deepcopy__(self, memo: Any = None) -> Any:
        return Opti.__copy__(self)

    def to_function(self, name: str, *arguments: Any) -> ca.Function:
        options = _state(self).options
        if options is None:
            return CASADI["to_function"](self, name, *arguments)
        if isinstance(arguments[0], dict):
            named, names_in, names_out, *rest = arguments
            arguments = ([named[k] for k in names_in], [named[k] for k in names_out], names_in, names_out, *rest)
        inputs, outputs, *rest = arguments
        with live_view(self, _callback(self)) as view:
            return _problem(self, view, options).to_function(view, name, list(inputs), list(map(ca.MX, outputs)), rest)


class OptiAdvanced(AdvancedMembers, Opti, ca.OptiAdvanced):
    """What `opti.debug` and `opti.advanced` give: a copy, with the latest values even of a solve that failed."""

    def baked_copy(self) -> "OptiAdvanced":
        baked = _snapshot(self)
        if baked.problem_dirty():
            baked.bake()
        return baked


def solve(opti: ca.Opti, opts: dict[str, Any] | None = None) -> OptiSol:
    """Solve any casadi.Opti with casppd. `opts` are as for nlpsol; the Opti keeps its own choice of solver."""
    return _solve(opti, (_state(opti).options or {}) if opts is None else opts, accept_limits=False)
