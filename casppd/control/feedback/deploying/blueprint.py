"""What an export needs of a controller."""

from typing import Any, NamedTuple, Protocol

from casppd.arrays import Floats
from casppd.control.feedback.guesses import Shift
from casppd.control.feedback.horizon import Horizon
from casppd.control.feedback.relaxation import Relaxation
from casppd.control.stating.statement import Statement
from casppd.frontend.calling.runner import Runner


class Stepper(Protocol):
    def step(self, state_values: Any, **parameters: Any) -> Floats: ...

    def stats(self) -> dict[str, Any]: ...


class Blueprint(NamedTuple):
    statement: Statement
    mesh: Floats  # as the user has given it
    initial_time: float
    iterations: int | None
    horizon: Horizon
    runner: Runner
    shift: Shift
    relaxation: Relaxation
    reference: Stepper  # a Python controller that has made no step and has no deadline, for the check
