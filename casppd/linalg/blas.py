"""The BLAS that SciPy ships. Loading it takes a fifth of a second, so only a large problem does."""

import contextlib
import ctypes
import functools
import threading
from collections.abc import Iterator
from typing import Any

LEAST_OPERATIONS = 5e8  # of one factorisation or evaluation, which repay loading it

_lock = threading.Lock()
_users: set[int] = set()  # the threads that are inside `on_one_thread`
_first_limit: Any = None  # which knows the counts that the first of them found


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


def _limit_to_one() -> Any:
    """A thread that sets a limit owns OpenBLAS until a `with` block ends, and the others' limits do nothing."""
    limit = _libraries().limit(limits=1)
    with _libraries().limit(limits=None):
        return limit


def _limit_from_elsewhere() -> None:
    """Unless the user's own `with` block owns OpenBLAS, in which case no other thread could lift the limit again."""
    helper = threading.Thread(target=_limit_to_one)
    helper.start()
    helper.join()


@contextlib.contextmanager
def on_one_thread() -> Iterator[None]:
    """Its own threads would exceed the user's, and change its rounding."""
    global _first_limit
    user = threading.get_ident()
    if user in _users:
        yield
        return
    with _lock:
        limit = _limit_to_one()
        if not _users:
            _first_limit = limit
        _users.add(user)
    try:
        yield
    finally:
        with _lock:
            with _first_limit:  # whose end restores the counts
                _users.remove(user)
            if _users:
                _limit_from_elsewhere()
