"""The decorators that turn functions into compiled kernels."""

from casppd.compilation.declarations import LANES, intrinsic, routine, subroutine
from casppd.compilation.kernels import kernel, load_kernels, threaded_kernel

__all__ = ["LANES", "intrinsic", "kernel", "load_kernels", "routine", "subroutine", "threaded_kernel"]
