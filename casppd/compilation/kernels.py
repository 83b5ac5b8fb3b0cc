"""Kernels: declared when their module is imported, and all compiled or loaded before the first solve."""

import contextlib
import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, cast

from casppd.compilation import cache
from casppd.compilation.declarations import CHECKS_TYPES, Function, Kernel, type_check

NOTICE = "casppd: compiling its numerical kernels; this happens once and takes about half a minute."

_waiting: dict[str, list[Kernel]] = {}  # by module
_lock = threading.RLock()


@functools.cache
def _give_notice() -> None:
    print(NOTICE, file=sys.stderr, flush=True)


def _cache_name(module: str) -> str:
    from casppd.compilation import linker  # LLVM is slow to load

    return cache.key(module, linker.platform_name())


def _object_code(module: str) -> bytes:
    from casppd.compilation import linker

    name = _cache_name(module)
    code = cache.read(name)
    if code is None:
        from casppd.compilation import build  # and Numba is slower

        code = build.object_code(_waiting[module], linker.target_machine())
        cache.write(name, code)
    return code


def fill_cache_backwards() -> None:
    """What the second process does, while the first works forwards."""
    for module in reversed(_waiting):
        _object_code(module)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def _second_process() -> Iterator[None]:
    """It nearly halves the wait. Nothing depends on it: what it has not cached in time is compiled here."""
    import subprocess

    helper, is_python = None, Path(sys.executable or "").name.startswith("python")
    if is_python and cache.folder() and usable_cores() > 1:
        code = f"import sys; sys.path[:0] = {[str(cache.PACKAGE.parent), *map(str, sys.path)]}; "
        code += f"import {__name__} as kernels; kernels.fill_cache_backwards()"
        with contextlib.suppress(OSError):
            quiet = subprocess.DEVNULL
            helper = subprocess.Popen([sys.executable, "-B", "-c", code], stdin=quiet, stdout=quiet, stderr=quiet)
    try:
        yield
    finally:
        if helper is not None:
            helper.kill()
            helper.wait()


def _checked(kernel: Kernel, entry_point: Callable[..., Any]) -> Callable[..., Any]:
    checks = list(map(type_check, kernel.annotations[:-1]))

    def call(*arguments: Any) -> Any:
        for position, (check, argument) in enumerate(zip(checks, arguments, strict=True)):
            if not check(argument):
                raise TypeError(f"argument {position} of {kernel.symbol} has the wrong type: {argument!r}")
        return entry_point(*arguments)

    return call


def load_kernels() -> None:
    """Compile all kernels, or load them from the cache, so that no solve stops halfway to do so."""
    with _lock:
        if not _waiting:
            return
        from casppd.compilation import linker

        codes = {module: cache.read(_cache_name(module)) for module in _waiting}
        if missing := [module for module, code in codes.items() if code is None]:
            _give_notice()
            with _second_process() if len(missing) > 1 else contextlib.nullcontext():
                codes |= {module: _object_code(module) for module in missing}
        linker.link(cast(list[bytes], list(codes.values())))
        for each in (each for module in codes for each in _waiting.pop(module)):
            entry_point = linker.function(each.symbol)
            each.point_at(_checked(each, entry_point) if CHECKS_TYPES else entry_point)


def _declare(function: Function, is_for_python: bool, releases_gil: bool) -> Function:
    def first_call(*arguments: Any) -> Any:
        assert is_for_python, f"only kernels can call {declared.symbol}"
        load_kernels()
        return declared(*arguments)

    declared = Kernel(first_call)
    declared.function, declared.is_for_python, declared.releases_gil = function, is_for_python, releases_gil
    if is_for_python:
        _waiting.setdefault(function.__module__, []).append(declared)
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
