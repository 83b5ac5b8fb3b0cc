"""The objects and arrays of the solves that have one layout. Each solve resets them, and allocates none anew."""

from typing import Any

from casppd.compilation import kernel, record
from casppd.derivatives.functions import Functions
from casppd.problem.arguments import Arguments
from casppd.problem.conventions import Conventions
from casppd.problem.layout import Layout
from casppd.problem.scaler import Scaler
from casppd.problem.simple_bounds import Limits
from casppd.problem.standard_form import StandardForm
from casppd.solver.paper.algorithm import PaperMethod
from casppd.solver.staged.method import StagedMethod
from casppd.solver.state.monitor import Monitor
from casppd.solver.state.settings import Settings
from casppd.solver.state.status import Status


@record
class Workspace:
    form: StandardForm
    monitor: Monitor
    _scaler: Scaler
    _staged: StagedMethod | None  # None under the paper's method
    _has_helpers: bool
    _is_defined: bool  # whether the model is, at the guess or near it

    def __init__(
        self,
        functions: Functions,
        layout: Layout,
        limits: Limits,
        conventions: Conventions,
        settings: Settings,
        regulariser: Any,
    ) -> None:
        is_staged = settings.method == "staged"
        self.form = form = StandardForm(functions, layout, limits, conventions, settings, regulariser)
        self._scaler = Scaler(form, functions.m, is_staged)
        form.scratch.hand_over()
        self.monitor = Monitor(settings, form.scratch_point())
        self._staged = StagedMethod(form, self.monitor) if is_staged else None
        self._has_helpers = settings.threads > 1

    @kernel
    def prepare(self, arguments: Arguments) -> None:
        """Bring the problem into its scaled form. The monitor has begun."""
        self.form.begin(arguments)
        self._is_defined = self._scaler.scale(self.monitor)
        self.form.has_helpers = self._has_helpers

    @kernel
    def succeeds_at_once(self, arguments: Arguments) -> bool:
        """All that most solves need. The monitor has begun, and is left with the solution."""
        self.prepare(arguments)
        return self._is_defined and self._staged is not None and self._staged.succeeds_at_once()

    def go_on(self) -> Status:
        """With a solve that has not succeeded at once."""
        if not self._is_defined:
            return Status.INVALID_NUMBER
        return PaperMethod(self.form, self.monitor).run() if self._staged is None else self._staged.recover()
