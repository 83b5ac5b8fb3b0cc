"""The staged method. Its first run is compiled from end to end, and its objects serve one solve after another."""

from casppd.compilation import kernel, record
from casppd.solver.staged.attempts import Attempts
from casppd.solver.staged.run import Ending, StagedRun
from casppd.solver.staged.start import BOLD, cold_start, warm_start
from casppd.solver.state.form import Form, Units
from casppd.solver.state.monitor import Monitor, StepKind, jump
from casppd.solver.state.optimality import OptimalityTest
from casppd.solver.state.status import Status
from casppd.solver.state.verdict import doubtful_gradient


@record
class StagedMethod:
    _form: Form
    _monitor: Monitor
    _test: OptimalityTest
    _first: StagedRun
    _first_units: Units
    _first_ending: Ending
    _doubtful_gradient: float

    def __init__(self, form: Form, monitor: Monitor) -> None:
        self._form, self._monitor = form, monitor
        self._test = OptimalityTest(form, monitor.settings)
        self._first = StagedRun(form, monitor, self._test)
        self._doubtful_gradient = doubtful_gradient(monitor.settings)

    @kernel
    def succeeds_at_once(self) -> bool:
        """Make the first run. If it does succeed, the solution is in monitor.best."""
        run, descent = self._first, self._first.descent
        self._first_units = self._form.units
        self._first_ending = Ending.NO_START
        self._form.load_guess(descent.trial)
        guess = descent.trial.z
        is_warm = warm_start(descent, self._test, guess)
        if not (is_warm or cold_start(descent, guess)):
            return False
        run.begin(BOLD, is_warm)
        self._first_ending = run.run(jump(StepKind.START), True)
        if self._first_ending is not Ending.SOLVED or run.errors.users_gradient > self._doubtful_gradient:
            return False
        self._monitor.keep(descent.point, run.errors)
        return True

    def recover(self) -> Status:
        """After a first run that has not succeeded. Leaves the point to return in monitor.best."""
        attempts = Attempts(self._form, self._monitor, self._test, self._first_units)
        return attempts.solve(self._first, self._first_ending)
