"""Compiling exported code into a shared library, and loading that."""

import ctypes
import os
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path
from time import perf_counter
from typing import NamedTuple

COMPILERS = ("cc", "gcc", "clang")
FLAGS = ("-std=c99", "-O2", "-fPIC", "-shared")
SHOWN_LINES = 10  # of a compiler's complaint


class NotBuilt(Exception):
    """The message says why."""


class Library(NamedTuple):
    functions: ctypes.CDLL
    size: int  # of its file, in bytes
    seconds: float  # of compiling


def find_compiler() -> list[str] | None:
    """The command in the variable CC, or else the first of the usual ones."""
    chosen = os.environ.get("CC", "").strip()
    commands = [shlex.split(chosen, posix=os.name != "nt")] if chosen else [[name] for name in COMPILERS]
    return next((command for command in commands if shutil.which(command[0])), None)


def compile_library(source: Path, library: Path) -> None:
    compiler = find_compiler()
    if compiler is None:
        tried = os.environ.get("CC", "").strip() or ", ".join(COMPILERS)
        raise NotBuilt(f"no C compiler was found (tried {tried}). Install one, or name it in the variable CC")
    command = [*compiler, *FLAGS, str(source.absolute()), "-o", str(library), "-lm"]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace", stdin=subprocess.DEVNULL)
    if done.returncode:
        complaint = "\n".join(done.stderr.splitlines()[:SHOWN_LINES])
        raise NotBuilt(f"{compiler[0]} failed to compile {source.name}:\n{complaint}")


def load_library(source: Path) -> Library:
    # Windows cannot delete a library that is loaded.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        path = Path(folder, f"{source.stem}.so")
        started = perf_counter()
        try:
            compile_library(source, path)
            return Library(ctypes.CDLL(str(path)), path.stat().st_size, perf_counter() - started)
        except OSError as error:
            raise NotBuilt(f"the compiler's output cannot be run on this machine: {error}") from error


class Settings(ctypes.Structure):
    """NAME_settings"""

    _fields_ = (("tolerance", ctypes.c_double), ("max_iterations", ctypes.c_int))
