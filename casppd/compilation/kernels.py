"""Kernels: declared when their module is imported, and all given their code before the first solve."""

import contextlib
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any, cast

import numpy as np

from casppd.compilation import cache
from casppd.compilation.children import Interrupted, Unusable, WrongPython, can_start_python, compile_and_check
from casppd.compilation.declarations import CHECKS_TYPES, MODE, Function, Kernel, type_check

NOTICE = "casppd: compiling its numerical kernels; this happens once and takes about half a minute."
PROGRESS = "{desc} {percentage:3.0f}% |{bar:20}| {elapsed}"

waiting: dict[str, list[Kernel]] = {}  # by module
_lock = threading.RLock()
_why_python = "CASPPD_KERNELS asks for it" if MODE == "python" else ""


class SlowKernelsWarning(UserWarning):
    """The kernels run as plain Python."""


def cache_key() -> str | None:
    from casppd.compilation import linker  # LLVM is slow to load

    return cache.key(f"{linker.platform_name()} {MODE}")


@contextlib.contextmanager
def _progress() -> Iterator[Callable[[int, int], None]]:
    from tqdm import tqdm

    if sys.stderr is not None:
        print(NOTICE, file=sys.stderr, flush=True)
    is_terminal = hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
    with tqdm(desc="casppd", total=1, bar_format=PROGRESS, leave=False, disable=not is_terminal) as bar:

        def show(done: int, total: int) -> None:
            bar.n, bar.total = done, total
            bar.refresh()

        yield show


def _compile_here(key: str | None, modules: list[str], show: Callable[[int, int], None]) -> cache.Codes:
    """Nothing is checked, so each module goes straight into the cache's entry."""
    from casppd.compilation import build, linker  # Numba is slow to import

    codes = cache.read(key)
    for done, module in enumerate(modules):
        show(done, len(modules))
        codes[module] = build.object_code(build.write_module(waiting[module]), linker.target_machine())
        cache.write(key, codes)
    return codes


def _compile(key: str | None, modules: list[str], show: Callable[[int, int], None]) -> cache.Codes:
    """In children, if this Python can be started."""
    if key and can_start_python():
        with contextlib.suppress(OSError, WrongPython):
            return compile_and_check(key, show)
    return _compile_here(key, modules, show)


def _machine_code(try_again: bool) -> cache.Codes:
    if np.dtype(int).itemsize < np.dtype(np.int64).itemsize:
        raise Unusable("NumPy's integers have 32 bits here; install NumPy 2 on a Python of 64 bits")
    key = cache_key()
    if (codes := cache.read(key)).keys() >= waiting.keys():
        return codes
    if try_again:
        cache.note_failure(key, "")
    if cause := cache.failure(key):
        raise Unusable(cause)
    with _progress() as show, cache.locked(key):
        codes = cache.read(key)  # which another process may have written meanwhile
        if missing := [module for module in waiting if module not in codes]:
            if cause := cache.failure(key):
                raise Unusable(cause)
            try:
                codes |= _compile(key, missing, show)
            except Interrupted:
                raise  # the next process goes on from the modules that are stored
            except Unusable as error:
                cache.drop_modules(key)
                cache.note_failure(key, str(error))
                raise
    return codes


def _checked(kernel: Kernel, entry_point: Callable[..., Any]) -> Callable[..., Any]:
    checks = list(map(type_check, kernel.annotations[:-1]))

    def call(*arguments: Any) -> Any:
        for position, (check, argument) in enumerate(zip(checks, arguments, strict=True)):
            if not check(argument):
                raise TypeError(f"argument {position} of {kernel.symbol} has the wrong type: {argument!r}")
        return entry_point(*arguments)

    return call


def link_waiting(codes: cache.Codes) -> None:
    from casppd.compilation import linker

    modules = list(waiting)
    linker.link([codes[module] for module in modules])
    for each in (each for module in modules for each in waiting.pop(module)):
        entry_point = linker.function(each.symbol)
        each.point_at(_checked(each, entry_point) if CHECKS_TYPES else entry_point)


def load_kernels(try_again: bool = False) -> str:
    """Get all kernels ready, so that no solve stops halfway to do so. Returns why they run as Python, if they do."""
    global _why_python
    with _lock:
        if waiting and not _why_python:
            try:
                link_waiting(_machine_code(try_again))
            except Exception as error:  # whatever has gone wrong, plain Python is right
                _why_python = str(error) if isinstance(error, Unusable) else f"{type(error).__name__}: {error}"
                warnings.warn(
                    f"casppd runs its kernels as plain Python, which is right but hundreds of times slower, because "
                    f"{_why_python}. `casppd doctor` tries again.",
                    SlowKernelsWarning,
                    stacklevel=2,
                )
        return _why_python


def _declare(function: Function, is_for_python: bool, releases_gil: bool) -> Function:
    def first_call(*arguments: Any, **named: Any) -> Any:
        if load_kernels():
            from casppd.compilation.plain import as_plain_python

            declared.point_at(as_plain_python(function))
        else:
            assert is_for_python, f"only kernels can call {declared.symbol}"
        return declared(*arguments, **named)

    declared = Kernel(first_call)
    declared.function, declared.is_for_python, declared.releases_gil = function, is_for_python, releases_gil
    if is_for_python:
        waiting.setdefault(function.__module__, []).append(declared)
    return cast(Function, declared)


def kernel(function: Function) -> Function:
    """Compile a function, or a method of a record, for exactly its annotated types."""
    return _declare(function, is_for_python=True, releases_gil=False)


def threaded_kernel(function: Function) -> Function:
    """A kernel that lets other threads run meanwhile. It must neither set attributes nor call Python."""
    return _declare(function, is_for_python=True, releases_gil=True)


def subroutine(function: Function) -> Function:
    """A part of a kernel, which is copied into its callers."""
    return _declare(function, is_for_python=False, releases_gil=False)
