"""The stage rule: when the barrier weight, the reference multipliers and the working penalty change."""

import math

import numpy as np

from casppd.arrays import Floats
from casppd.compilation import kernel, record, subroutine
from casppd.solver.state.form import Form
from casppd.solver.state.monitor import StepReport
from casppd.solver.state.optimality import FINAL_TAU, Errors, final_tau
from casppd.solver.state.progress import OWN_VIOLATION
from casppd.solver.state.residuals import UNMET
from casppd.solver.state.stage import Stage

FIRST_TAU = 0.1
FIRST_PENALTY = 1e-4
FEW_ROWS = 1000
SMALLEST_PENALTY = 1e-22
SMALLEST_SHARE = 1e-4  # of a row's scale, as far as the penalty follows it
DAMPING = 1e-5
RESCALED_DAMPING = 1e-2  # or a variable that only the barrier drives would outgrow one scale after another

# tau falls once the stage's error and the infeasibility are below these multiples of it. The latter is that of the
# worst row, or what all rows cost for each bound, since a fine mesh spreads it thinly.
STAGE_SOLVED, STAGE_FEASIBLE = 100.0, 10.0
TAU_FACTOR, TAU_POWER = 0.1, 1.5
MOST_DEEPENING = 1e8
JAMMED_STEPS, JAMMED_ALPHA, EASING = 2, 0.05, 100.0

PROGRESS = 0.9  # of the error, which earns a new reference
BIAS_DOMINATES = 0.5  # of the infeasibility, if the stage's own residual is no more
FEASIBILITY_GAIN = 0.25  # without which a new reference comes with a tighter penalty
PENALTY_FACTOR = 0.01
MOST_HELD = 8  # steps
PENALTY_PER_ERROR = 1e-6


@kernel
def lower_tau(tau: float, floor: float) -> float:
    return max(floor, min(TAU_FACTOR * tau, tau**TAU_POWER))


@kernel
def penalty_for(error: float, tol: float) -> float:
    """The working penalty falls with the error, so that it does not slow down Newton's method."""
    return min(FIRST_PENALTY, PENALTY_PER_ERROR * max(error, tol))


@kernel
def _set_penalty(form: Form, penalty: float, reference: Floats, stage: Stage) -> None:
    # The penalty biases f by the sum of w y^2, and on a fine mesh or under a magnified objective y is large too.
    penalty /= max(1.0, form.shares) * max(1.0, form.m / FEW_ROWS) ** 2
    for i in range(len(reference)):
        # A row that was scaled down has large multipliers, and keeps the penalty of the user's units.
        w = max(SMALLEST_PENALTY, penalty * min(max(form.units.row[i], SMALLEST_SHARE), 1.0) ** 2)
        stage.penalty[i], stage.shift[i] = form.omega[i] + w, w * reference[i]


@record
class Schedule:
    stage: Stage
    _form: Form
    _tol: float
    _w: float  # the working penalty
    _error: float  # this and the next as they were when the reference last moved
    _primal: float
    _held: int
    _jammed: int
    _has_jammed: bool

    def __init__(
        self, form: Form, tol: float, tau: float, penalty: float, reference: Floats | None, is_rescaled: bool
    ) -> None:
        self._form, self._tol = form, tol
        self._w = penalty
        damping = 0.0 if form.tau else RESCALED_DAMPING if is_rescaled else DAMPING
        self.stage = Stage(np.empty(form.m), np.empty(form.m), max(tau, form.tau), damping)
        _set_penalty(form, self._w, np.zeros(form.m) if reference is None else reference, self.stage)
        self._error = self._primal = math.inf
        self._held, self._jammed, self._has_jammed = 0, 0, False

    @kernel
    def update(self, y: Floats, errors: Errors, step: StepReport) -> bool:
        """Begin a new stage if the last step has earned one."""
        lowered = self._eases_jam(errors, step) or self._update_barrier(errors)
        if not step.trials:
            self._error = errors.scaled
            return lowered
        return self._update_penalty(y, errors) or lowered

    def _set_tau(self, tau: float) -> None:
        self.stage = Stage(self.stage.penalty, self.stage.shift, tau, self.stage.damping)

    @subroutine
    def _eases_jam(self, errors: Errors, step: StepReport) -> bool:
        """Where the bounds block the steps although the rows hold, tau has fallen too early, as it does at a saddle."""
        eased = EASING * self.stage.tau
        is_jammed = step.trials == 1 and step.alpha_primal < JAMMED_ALPHA and errors.primal <= eased < FIRST_TAU
        self._jammed = self._jammed + 1 if is_jammed else 0
        if self._jammed < JAMMED_STEPS or self._has_jammed:
            return False
        self._has_jammed = True
        self._set_tau(eased)
        return True

    @subroutine
    def _update_barrier(self, errors: Errors) -> bool:
        tau, size = self.stage.tau, errors.product_size / max(1.0, self.stage.damping * errors.largest_z)
        if errors.violation <= self._tol and errors.own_violation > UNMET:
            # The barrier keeps tiny variables from a row that is met only because all its terms are tiny.
            size /= min(max(1.0, errors.largest_y), MOST_DEEPENING)
        floor = final_tau(self._form, self._tol, size)
        stage_error = max(errors.stage_primal, errors.dual, errors.stage_complementarity)
        off_rows = max(errors.primal, errors.cost / max(1, len(self._form.bounds.sign)))
        if self._has_jammed:
            floor = max(floor, TAU_FACTOR * tau)
        while stage_error <= STAGE_SOLVED * tau and off_rows <= STAGE_FEASIBLE * tau and tau > floor:
            tau = lower_tau(tau, floor)
            stage_error = max(stage_error, errors.complementarity - tau)
        if tau == self.stage.tau:
            return False
        self._set_tau(tau)
        return True

    @subroutine
    def _update_penalty(self, y: Floats, errors: Errors) -> bool:
        error = errors.scaled
        # What is left of the infeasibility is the penalty's doing, not the linearisation's.
        matters = errors.violation > FINAL_TAU * self._tol or errors.own_violation > OWN_VIOLATION * self._tol
        biased = matters and errors.stage_primal <= BIAS_DOMINATES * errors.primal
        if not len(y) or not (biased or error <= PROGRESS * self._error):
            return False
        if biased and errors.primal > FEASIBILITY_GAIN * self._primal:
            # The rows may be inconsistent by this little. A tighter penalty would ruin the point: finish it first.
            if errors.is_feasible and not errors.is_acceptable and self._held < MOST_HELD:
                self._held += 1
                return False
            self._w *= PENALTY_FACTOR
        self._w = max(SMALLEST_PENALTY, min(self._w, penalty_for(error, self._tol)))
        _set_penalty(self._form, self._w, y, self.stage)
        self._error, self._primal = min(error, self._error), errors.primal
        return True
