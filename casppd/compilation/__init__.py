"""The decorators that turn functions and methods into compiled kernels. docs/architecture.md has their rules."""

from casppd.compilation.declarations import LANES, PAUSE_INTERVAL, Lanes, intrinsic
from casppd.compilation.kernels import kernel, load_kernels, subroutine, threaded_kernel
from casppd.compilation.records import record

__all__ = [
    "LANES",
    "PAUSE_INTERVAL",
    "Lanes",
    "intrinsic",
    "kernel",
    "load_kernels",
    "record",
    "subroutine",
    "threaded_kernel",
]
