"""The BLAS that SciPy ships. Loading it takes a fifth of a second, so only a large problem does."""

import contextlib
import ctypes
import functools
import threading
from collections.abc import Iterator
from typing import Any

LEAST_OPERATIONS = 5e8  # of one factorisation or evaluation, which repay loading it

_lock = threading.Lock()
_users = 0
_limit: Any = None


@functools.cache
def dgemm_address() -> int:
    from scipy import LowLevelCallable
    from scipy.linalg import cython_blas

    capsule = LowLevelCallable.from_cython(cython_blas, "dgemm")
    unwrap = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return int(unwrap(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule.function, capsule.signature.encode()))


@functools.cache
def _libraries() -> Any:
    import threadpoolctl

    dgemm_address()
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def on_one_thread() -> Iterator[None]:
    """Its own threads would exceed the user's, and change its rounding. The last to leave restores them."""
    global _users, _limit
    with _lock:
        if not _users:
            _limit = _libraries().limit(limits=1)
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.restore_original_limits()
