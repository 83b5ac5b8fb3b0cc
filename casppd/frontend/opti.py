"""The counterpart of casadi.Opti, and solving an existing one."""

import dataclasses
from typing import Any

import casadi as ca

from casppd.engine.engine import Solution
from casppd.frontend.conversion import as_arguments
from casppd.frontend.nlpsol import options_for_casadi
from casppd.frontend.opti_problem import OptiProblem, live_view, locate
from casppd.frontend.opti_solution import OptiDebug, OptiSol
from casppd.frontend.options import SOLVER_NAME, read_options, split_group

# CasADi's own versions of what Opti overrides, whatever is redirected later.
CASADI = {
    name: getattr(ca.Opti, name)
    for name in (
        "solver",
        "solve",
        "solve_limited",
        "stats",
        "return_status",
        "debug",
        "callback",
        "to_function",
        "copy",
    )
}


@dataclasses.dataclass
class _State:
    options: dict[str, Any] | None = None  # None while the solver is one of CasADi's
    problem: OptiProblem | None = None
    stats: dict[str, Any] | None = None  # None unless the last solve was ours


def _state(opti: ca.Opti) -> _State:
    state: _State = vars(opti).setdefault("_casppd", _State())
    return state


def _problem(opti: ca.Opti, view: ca.OptiAdvanced, options: dict[str, Any]) -> OptiProblem:
    state = _state(opti)
    if state.problem is None or not state.problem.fits(view, options):
        state.problem = OptiProblem(view, options)
    return state.problem


def _solve(opti: ca.Opti, options: dict[str, Any], accept_limits: bool) -> OptiSol:
    with live_view(opti) as view:
        solver = _problem(opti, view, options).solver
        view.solve_prepare()
    arguments = as_arguments(view.arg(), solver.runner.shapes)
    assert arguments is not None
    state, callback = _state(opti), getattr(opti, "_fh", None)

    def store(solution: Solution) -> None:
        view.res({"x": solution.x, "lam_g": solution.lam_g} if len(solution.lam_g) else {"x": solution.x})

    def on_iteration(number: int, solution: Solution) -> None:
        store(solution)
        state.stats = {"iter_count": number}
        if callback is not None:
            callback(number)

    hook = None if callback is None else on_iteration
    store(solver.runner.solve(arguments, hook, lambda diagnosis: locate(view, diagnosis)))
    stats = state.stats = solver.stats()
    if not stats["success"] and not (accept_limits and stats["unified_return_status"] == "SOLVER_RET_LIMITED"):
        raise RuntimeError(
            f"Solver failed: return_status is '{stats['return_status']}'. {stats['diagnosis']['message']}\n"
            "You may use opti.debug.value to investigate the latest values of variables."
        )
    return OptiSol(CASADI["copy"](opti), stats)


def _solve_with_chosen(opti: ca.Opti, method: str) -> Any:
    state = _state(opti)
    if state.options is not None:
        return _solve(opti, state.options, accept_limits=method == "solve_limited")
    state.stats = None
    return CASADI[method](opti)


def choose_ppd(opti: ca.Opti, group: str, plugin_options: dict[str, Any], solver_options: dict[str, Any]) -> None:
    """Let casppd solve this Opti; `solver_options` are those of the solver called `group`."""
    own, others = split_group(plugin_options, group)
    options = others | {group: own | solver_options}
    read_options(options)
    _state(opti).options = options


class Opti(ca.Opti):
    """Like casadi.Opti, with the further solver "ppd"."""

    # `redirect` installs these methods on casadi.Opti itself, so they cannot use super().

    def solver(self, solver: str, plugin_options: Any = None, solver_options: Any = None) -> None:
        if solver == SOLVER_NAME:
            choose_ppd(self, SOLVER_NAME, plugin_options or {}, solver_options or {})
        else:
            _state(self).options = _state(self).stats = None
            options = options_for_casadi(solver, plugin_options or {})
            if solver_options:
                own, others = split_group(options, solver)
                options = others | {solver: own | solver_options}
            CASADI["solver"](self, solver, options)

    def solve(self) -> Any:
        return _solve_with_chosen(self, "solve")

    def solve_limited(self) -> Any:
        return _solve_with_chosen(self, "solve_limited")

    def stats(self) -> dict[str, Any]:
        return _state(self).stats or dict(CASADI["stats"](self))

    def return_status(self) -> str:
        stats = _state(self).stats
        return str(stats.get("return_status", "unknown") if stats else CASADI["return_status"](self))

    @property
    def debug(self) -> Any:
        stats = _state(self).stats
        return OptiDebug(CASADI["copy"](self), stats) if stats else CASADI["debug"].fget(self)

    def callback(self, fh: Any = None) -> None:
        CASADI["callback"](self, fh)
        if fh is None:
            self._fh = self._cb = None

    def copy(self) -> Any:
        clone = CASADI["copy"](self)
        if isinstance(self, Opti):
            clone.__class__ = Opti
        vars(clone)["_casppd"] = dataclasses.replace(_state(self))
        return clone

    def to_function(self, name: str, *arguments: Any) -> ca.Function:
        options = _state(self).options
        if options is None:
            return CASADI["to_function"](self, name, *arguments)
        if isinstance(arguments[0], dict):
            named, names_in, names_out, *rest = arguments
            arguments = ([named[k] for k in names_in], [named[k] for k in names_out], names_in, names_out, *rest)
        inputs, outputs, *rest = arguments
        with live_view(self) as view:
            results = _problem(self, view, options).symbolic_solve(
                view, list(inputs), [ca.MX(each) for each in outputs]
            )
        return ca.Function(name, inputs, results, *rest)


def solve(opti: ca.Opti, opts: dict[str, Any] | None = None) -> OptiSol:
    """Solve any casadi.Opti with casppd. `opts` are as for nlpsol; the Opti keeps its own choice of solver."""
    return _solve(opti, (_state(opti).options or {}) if opts is None else opts, accept_limits=False)
