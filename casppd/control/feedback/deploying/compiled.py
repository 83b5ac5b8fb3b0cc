"""An exported controller, called from Python."""

import ctypes
from time import perf_counter

import numpy as np

from casppd.arrays import Floats
from casppd.control.feedback.deploying.blueprint import Blueprint
from casppd.exporting.library import Library, Settings

PRIVATE_NUMBERS = 16  # at most so many are private, besides the arrays


def _layout(controller: Blueprint, workspace_bytes: int) -> type[ctypes.Structure]:
    """The public members of NAME_controller, and room for the others."""
    statement, functions = controller.statement, controller.runner.engine.functions
    parameters = ctypes.c_double * max(1, statement.size("parameter")) * len(controller.mesh)
    private = PRIVATE_NUMBERS + statement.size("control") + 2 * functions.n + functions.m

    class Layout(ctypes.Structure):
        _fields_ = (
            ("settings", Settings),
            ("real_time_iterations", ctypes.c_int),
            ("parameters", parameters),
            *((name, ctypes.c_int) for name in ("iterations", "fallback", "infeasible", "plan_age")),
            ("memory", ctypes.c_double * private),
            ("workspace", ctypes.c_char * workspace_bytes),
        )

    return Layout


class CompiledController:
    def __init__(self, library: Library, name: str, controller: Blueprint, workspace_bytes: int) -> None:
        self._functions, self._name = library.functions, name
        self._states, self._controls = (controller.statement.size(kind) for kind in ("state", "control"))
        self.members = _layout(controller, workspace_bytes)()
        self.parameters = np.ctypeslib.as_array(self.members.parameters)
        self.status, self.seconds = 0, 0.0
        self._call("init")

    def _call(self, function: str, *arguments: Floats | ctypes.c_double | int | None) -> int:
        converted = [np.ctypeslib.as_ctypes(each) if isinstance(each, np.ndarray) else each for each in arguments]
        compiled = getattr(self._functions, f"{self._name}_{function}")
        started = perf_counter()
        result: int = compiled(ctypes.byref(self.members), *converted)
        self.seconds = perf_counter() - started
        return result

    def reset(self, controls: Floats | None = None) -> None:
        self._call("reset", None if controls is None else np.array(controls, float))

    def step(self, state: Floats, time: float | None = None) -> Floats:
        state, controls = np.array(state, float), np.empty(self._controls)
        if time is None:
            self.status = self._call("step", state, controls)
        else:
            self.status = self._call("step_at", ctypes.c_double(time), state, controls)
        return controls

    def planned_state(self, mesh_point: int) -> Floats | None:
        state = np.empty(self._states)
        return state if self._call("planned_state", mesh_point, state) else None
