"""Compiled code on disk: one file for each key. It may be deleted, damaged or unwritable at any time."""

import contextlib
import functools
import hashlib
import importlib.util
import marshal
import os
import pkgutil
import tempfile
import time
from collections.abc import Iterator
from importlib.machinery import ModuleSpec
from pathlib import Path
from typing import Any

import numpy as np

PACKAGE = Path(__file__).parent.parent
SUFFIX, ENTRIES_KEPT = ".kernels", 8
DAY = 86_400.0
LEFTOVERS = (".o", ".part", ".lock", ".failed")  # the first are those of earlier releases
LEFTOVER_SECONDS = 30 * DAY
STABLE_MARSHAL = 2  # a version whose bytes do not depend on reference counts
_CHECKSUM_BYTES = hashlib.sha256().digest_size

Codes = dict[str, bytes]  # by module


def _modules(spec: ModuleSpec) -> Iterator[ModuleSpec]:
    yield spec
    inside: Any = pkgutil.iter_modules(spec.submodule_search_locations or [], f"{spec.name}.")
    for finder, name, _ in sorted(inside, key=lambda each: each.name):
        yield from _modules(finder.find_spec(name))


def _content(spec: ModuleSpec) -> bytes:
    loader: Any = spec.loader
    try:
        return bytes(loader.get_data(spec.origin))
    except (OSError, AttributeError):  # a frozen application has only bytecode
        return marshal.dumps(loader.get_code(spec.name), STABLE_MARSHAL)


def package_digest(spec: Any) -> bytes | None:
    """Of every module, and so of every constant, type and subroutine that a kernel can use. None if they are hidden."""
    try:
        contents = {each.name: _content(each) for each in _modules(spec)}
    except Exception:  # an importer may do anything
        return None
    return hashlib.sha256(marshal.dumps(contents, STABLE_MARSHAL)).digest() if len(contents) > 1 else None


# Now, since by the first solve an upgrade may have replaced the files.
SOURCES = package_digest(importlib.util.find_spec("casppd"))


def numba_version() -> str:
    """Importing Numba, or even importlib.metadata, would take longer than most solves."""
    origin = getattr(importlib.util.find_spec("numba"), "origin", None)
    found = list(Path(origin).parent.parent.glob("numba-*.dist-info")) if origin else []
    return found[0].stem.partition("-")[2] if len(found) == 1 else str(importlib.import_module("numba").__version__)


def key(platform: str) -> str | None:
    if SOURCES is None:
        return None
    return hashlib.sha256(SOURCES + f"{platform} {numba_version()} {np.__version__}".encode()).hexdigest()[:24]


def _folders() -> list[Path]:
    """The installation itself is never written to."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or os.path.expanduser("~/.cache")
    return [Path(root, "casppd") for root in (os.environ.get("NUMBA_CACHE_DIR"), user_cache) if root]


@functools.cache
def folder() -> Path | None:
    """The first writable one."""
    for each in _folders():
        with contextlib.suppress(OSError):
            each.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=each).close()
            return each
    return None


def _path(name: str | None, suffix: str) -> Path | None:
    return place / f"{name}{suffix}" if name and (place := folder()) else None


def read(name: str | None) -> Codes:
    """From the first folder, even if that is read-only, or else from the one that is written to."""
    for path in filter(None, (name and _folders()[0] / f"{name}{SUFFIX}", _path(name, SUFFIX))):
        with contextlib.suppress(OSError):
            content = Path(path).read_bytes()
            if hashlib.sha256(content[_CHECKSUM_BYTES:]).digest() == content[:_CHECKSUM_BYTES]:
                with contextlib.suppress(OSError):
                    os.utime(path)  # as the least recently used are deleted
                return dict(marshal.loads(content[_CHECKSUM_BYTES:]))
    return {}


def _prune(place: Path) -> None:
    ages = {path: time.time() - path.stat().st_mtime for path in place.iterdir()}
    entries = sorted((path for path in ages if path.suffix == SUFFIX), key=ages.__getitem__)
    leftovers = [path for path, age in ages.items() if path.suffix in LEFTOVERS and age > LEFTOVER_SECONDS]
    for path in entries[ENTRIES_KEPT:] + leftovers:
        path.unlink(missing_ok=True)
        path.with_suffix(".lock").unlink(missing_ok=True)


def write(name: str | None, codes: Codes) -> None:
    """In one step, since other processes may be reading."""
    if path := _path(name, SUFFIX):
        draft, content = path.with_suffix(f".{os.getpid()}.part"), marshal.dumps(codes)
        with contextlib.suppress(OSError):
            try:
                draft.write_bytes(hashlib.sha256(content).digest() + content)
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)
            _prune(path.parent)


def failure(name: str | None) -> str:
    """Why compiling has failed within the last day, after which it is worth another try."""
    with contextlib.suppress(OSError):
        if (path := _path(name, ".failed")) and time.time() - path.stat().st_mtime < DAY:
            return path.read_text("utf-8", errors="replace")
    return ""


def note_failure(name: str | None, cause: str) -> None:
    with contextlib.suppress(OSError):
        if path := _path(name, ".failed"):
            path.write_text(cause, "utf-8") if cause else path.unlink()


@contextlib.contextmanager
def locked(name: str | None) -> Iterator[None]:
    """So that processes which start together compile once. The system ends the lock of one that dies."""
    import filelock

    with contextlib.ExitStack() as stack:
        if path := _path(name, ".lock"):
            with contextlib.suppress(OSError, NotImplementedError):  # some file systems have no locks
                stack.enter_context(filelock.FileLock(path))
        yield
