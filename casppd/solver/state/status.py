"""Why a solve ended, in Ipopt's words."""

import enum


class Status(enum.Enum):
    SOLVED = "Solve_Succeeded"
    ACCEPTABLE = "Solved_To_Acceptable_Level"
    ITERATION_LIMIT = "Maximum_Iterations_Exceeded"
    TIME_LIMIT = "Maximum_WallTime_Exceeded"
    INFEASIBLE = "Infeasible_Problem_Detected"
    DIVERGING = "Diverging_Iterates"
    INVALID_NUMBER = "Invalid_Number_Detected"
    USER_STOP = "User_Requested_Stop"
    STALLED = "Search_Direction_Becomes_Too_Small"
    STEP_FAILED = "Error_In_Step_Computation"
    OUT_OF_MEMORY = "Insufficient_Memory"

    @property
    def success(self) -> bool:
        return self in (Status.SOLVED, Status.ACCEPTABLE)

    @property
    def unified(self) -> str:
        if self.success:
            return "SOLVER_RET_SUCCESS"
        limited = self in (Status.ITERATION_LIMIT, Status.TIME_LIMIT)
        return "SOLVER_RET_LIMITED" if limited else "SOLVER_RET_UNKNOWN"


class Stop(Exception):
    """Ends a solve from any depth: a limit was reached or the user asked."""

    def __init__(self, status: Status) -> None:
        self.status = status
