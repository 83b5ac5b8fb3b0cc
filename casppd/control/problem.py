"""Stating and solving an optimal control problem."""

import math
import warnings
from typing import Any

import casadi as ca

from casppd.control.estimating.assumptions import read_assumptions
from casppd.control.estimating.estimator import Estimator
from casppd.control.feedback.controller import Controller
from casppd.control.meshes.schemes import Adaptive, Radau, Scheme
from casppd.control.refining.adaptive import solve_adaptively
from casppd.control.results.simulation import simulate_guess
from casppd.control.results.solution import Solution
from casppd.control.stating.model import Model
from casppd.control.stating.numbers import finite_number, sized
from casppd.control.stating.phase import Phase, as_symbolic, read_duration
from casppd.control.transcribing.transcription import Transcription

ALARMING_ERROR = 1e-2


class Problem(Phase):
    """A problem, which is also its own first phase, from `initial_time` to `final_time`.

    `final_time` is a number, or (lower, guess, upper) if it is free. Expressions are CasADi's MX.
    """

    def __init__(
        self, final_time: float | tuple[float, float, float] = 1.0, *, name: str = "first", initial_time: float = 0.0
    ) -> None:
        start = finite_number(initial_time, "initial_time")
        super().__init__(Model(initial_time=start), name, read_duration(final_time, "final_time", start=start), None)
        self._phases: list[Phase] = [self]

    def __repr__(self) -> str:
        later = f"; then {', '.join(phase.name for phase in self._phases[1:])}" if len(self._phases) > 1 else ""
        return f"Problem({self._contents()}{later})"

    def phase(self, name: str, duration: float | tuple[float, float, float] = 1.0, after: Phase | None = None) -> Phase:
        """A further phase, which begins when `after` ends: by default, the last that was added."""
        if not isinstance(name, str) or name in (phase.name for phase in self._phases):
            raise ValueError(f"Each phase needs a name of its own, but {name!r} is taken or no string")
        if after is not None and not any(after is phase for phase in self._phases):
            raise ValueError(f"after of phase {name!r} must be this problem or one of its phases, not {after!r}")
        length = read_duration(duration, "duration", f" of phase {name!r}")
        self._phases.append(Phase(self._model, name, length, after or self._phases[-1]))
        return self._phases[-1]

    def minimize(self, objective: Any, *, nominal: float = 1.0) -> None:
        """The cost, in terms of constants and of any phase's `integral`, `initial` and `final`."""
        model, objective = self._model, as_symbolic(objective, "The objective")
        if objective.numel() != 1:
            raise ValueError(f"The objective must be a scalar, but has shape {objective.shape}")
        for name in map(model.describe, model.not_constant(objective)):
            raise ValueError(f"The objective must be one number, but contains {name}; use integral(...) or final(...)")
        if not 0.0 < sized(nominal, 1, "nominal of the objective")[0] < math.inf:
            raise ValueError(f"nominal of the objective must be positive and finite, not {nominal}")
        model.objective, model.objective_nominal = objective, nominal

    def set_initial(self, target: ca.MX | str | Solution, guess: Any = None, *, times: Any = None) -> None:
        """The guess for one symbol, as for a phase; or all guesses from an earlier solution."""
        if isinstance(target, Solution):
            target._lend(self._model)
        else:
            super().set_initial(target, guess, times=times)

    def simulate_guess(self) -> None:
        """Guess the states by integrating from the initial conditions under the guess for the controls."""
        simulate_guess(self._model.checked())

    def transcribe(self, scheme: Scheme | None = None) -> Transcription:
        """The nonlinear program. It follows later guesses and parameter values, but no other changes."""
        if scheme is not None and not isinstance(scheme, Scheme):
            raise TypeError(
                "scheme must be control.Radau(...), control.FiniteElements(...) or control.Shooting(...), "
                f"or for solve also control.Adaptive(...), not {scheme!r}"
            )
        return Transcription(self._model.checked(), scheme or Radau())

    def solve(
        self, scheme: Scheme | Adaptive | None = None, solver: str = "ppd", opts: dict[str, Any] | None = None
    ) -> Solution:
        """Transcribe and solve; `solver` and `opts` are as for nlpsol."""
        if isinstance(scheme, Adaptive):
            return solve_adaptively(self._model.checked(), scheme, solver, opts or {})
        solution = self.transcribe(scheme).solve(solver, opts)
        if solution.success and solution.error > ALARMING_ERROR:
            warnings.warn(
                f"The mesh is too coarse: {solution._worst_error()}. Let control.Adaptive() choose one.", stacklevel=2
            )
        return solution

    def controller(
        self,
        scheme: Scheme,
        opts: dict[str, Any] | None = None,
        *,
        deadline: float | None = None,
        iterations: int | None = None,
    ) -> Controller:
        """Model predictive control over this problem's horizon. The scheme's first interval is the sampling time.

        `deadline` is in seconds, for one step. With `iterations`, each step after the first takes at most so many.
        """
        return Controller(self._model.checked(), scheme, opts or {}, deadline, iterations)

    def estimator(
        self,
        scheme: Scheme,
        measured: Any,
        measurement_noise: Any,
        process_noise: Any,
        prior: tuple[Any, Any],
        opts: dict[str, Any] | None = None,
        *,
        periods: Any = 0.0,
    ) -> Estimator:
        """Moving-horizon estimation of the states and variables, from as many samples as the scheme has mesh points.

        The noises are covariances. `prior` is the mean and the covariance at the first sample. `periods` has one for
        each entry of `measured` that wraps around, and 0 for the others.
        """
        measured = ca.vec(ca.densify(self._without_rates(measured, "estimator")))
        model = self._model.checked()
        assumptions = read_assumptions(model.phases[0], measured, measurement_noise, process_noise, prior, periods)
        return Estimator(model, scheme, measured, assumptions, opts or {})
