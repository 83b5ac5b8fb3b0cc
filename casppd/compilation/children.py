"""Compiling and checking the kernels in child processes, where a crash costs the user nothing."""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from casppd.compilation import cache

CHILD = "casppd.doctor.child"  # which knows all kernels, and how to solve with them
# The files by which the children speak. An exit code is not enough: it is always 0 where SIGCHLD is ignored.
CLAIMED, STARTED, DONE, FAILED, LIST = ".claimed", ".started", ".done", ".failed", "modules"
MOST_WORKERS, MOST_TRIES = 4, 3
POLL_SECONDS, CHECK_SECONDS = 0.05, 600.0
# The exit codes of a process that another has ended, or 0 if the code was lost.
KILLED = {0, *(-getattr(signal, name, 0) for name in ("SIGKILL", "SIGTERM", "SIGINT", "SIGHUP", "SIGXCPU"))}


class Unusable(RuntimeError):
    """Machine code cannot be had or trusted here. The message says why."""


class Interrupted(Unusable):
    """Nothing is known to be wrong with the code, so another try is worth while."""


class WrongPython(Unusable):
    """The executable is not this Python with these packages."""


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def can_start_python() -> bool:
    """In a frozen application, or one that embeds Python, the executable is another program."""
    return not getattr(sys, "frozen", False) and Path(sys.executable or "").name.lower().startswith("python")


def _start(job: str, folder: Path, key: str, number: int) -> subprocess.Popen[bytes]:
    code = f"import sys; sys.path[:0] = {[str(cache.PACKAGE.parent), *map(str, sys.path)]!r}; "
    code += f"import {CHILD} as child; child.main({job!r}, {str(folder)!r}, {key!r}, {number})"
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_DISABLE_JIT"}
    environment |= {"CASPPD_CHECK_TYPES": "1", "PYTHONWARNINGS": "ignore"}
    with (folder / f"{job}.log").open("ab") as log:
        command = [sys.executable, "-B", "-c", code]
        return subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=environment)


def sign(folder: Path, job: str, number: int, suffix: str) -> Path:
    """The file by which one child tells how far it has come."""
    return folder / f"{job}{number}{suffix}"


def _check_ending(job: str, folder: Path, number: int, code: int) -> None:
    if sign(folder, job, number, DONE).exists():
        return
    if (failure := sign(folder, job, number, FAILED)).exists():
        raise Unusable(f"{job} them failed: {failure.read_text('utf-8')}")
    said = (folder / f"{job}.log").read_text(errors="replace").strip().rpartition("\n")[2]
    if code in KILLED and (code or sign(folder, job, number, STARTED).exists()):
        raise Interrupted(f"{job} them was cut short{': ' * bool(said)}{said}")
    if not sign(folder, job, number, STARTED).exists():
        raise WrongPython(f"{sys.executable} cannot run casppd: {said}")
    raise Unusable(f"{job} them crashed with code {code}{': ' * bool(said)}{said}")


def _run(job: str, count: int, folder: Path, key: str, seconds: float, watch: Callable[[], None]) -> None:
    deadline = time.monotonic() + seconds
    running: dict[int, subprocess.Popen[bytes]] = {}
    try:
        for number in range(count):
            running[number] = _start(job, folder, key, number)
        while running:
            if time.monotonic() > deadline:
                raise Interrupted(f"{job} them did not end within {seconds:g} s")
            watch()
            time.sleep(POLL_SECONDS)
            for number in [number for number, child in running.items() if child.poll() is not None]:
                _check_ending(job, folder, number, running.pop(number).returncode)
    finally:
        for child in running.values():
            child.kill()
            child.wait()


def module_folder(meeting_place: Path) -> Path:
    """Where each finished module is stored at once: in the cache if there is one, so that it outlasts this try."""
    return cache.folder() or meeting_place


def _try_once(key: str, show: Callable[[int, int], None]) -> cache.Codes:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as name:
        folder = Path(name)

        def watch() -> None:
            if (folder / LIST).exists():
                show(
                    len(cache.stored_modules(module_folder(folder), key)), len((folder / LIST).read_text().split()) + 1
                )

        _run("compiling", min(usable_cores(), MOST_WORKERS), folder, key, float("inf"), watch)
        _run("checking", 1, folder, key, CHECK_SECONDS, watch)
        return cache.load(folder / f"{key}{cache.SUFFIX}")


def compile_and_check(key: str, show: Callable[[int, int], None]) -> cache.Codes:
    """`show` is given the steps that are done, and their number. The last is the check."""
    for _ in range(MOST_TRIES - 1):
        with contextlib.suppress(Interrupted):
            return _try_once(key, show)
    return _try_once(key, show)
