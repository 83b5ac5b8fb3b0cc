"""Compiled code on disk: one file for each key. It may be deleted, damaged or unwritable at any time."""

import contextlib
import functools
import hashlib
import importlib.util
import marshal
import os
import pkgutil
import tempfile
import threading
import time
from collections.abc import Iterator
from importlib.machinery import ModuleSpec
from pathlib import Path
from typing import Any

import numpy as np

PACKAGE = Path(__file__).parent.parent
SUFFIX, ENTRIES_KEPT = ".kernels", 8
DAY = 86_400.0
UNCHECKED = ".module"  # one module's code, which waits for the others and for the check
LEFTOVERS = (".o", ".part", ".lock", ".alive", ".failed", UNCHECKED)  # the first are those of earlier releases
LEFTOVER_SECONDS = 30 * DAY
STABLE_MARSHAL = 2  # a version whose bytes do not depend on reference counts
HEARTBEAT_SECONDS, SILENCE_SECONDS = 1.0, 10.0  # of a lock's holder; after so long without one it counts as dead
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


def load(path: Path) -> Codes:
    """Nothing if the file is missing or damaged."""
    with contextlib.suppress(OSError):
        content = path.read_bytes()
        if hashlib.sha256(content[_CHECKSUM_BYTES:]).digest() == content[:_CHECKSUM_BYTES]:
            return dict(marshal.loads(content[_CHECKSUM_BYTES:]))
    return {}


def store(path: Path, codes: Codes) -> None:
    """In one step, since other processes may be reading."""
    draft = path.with_suffix(f".{os.getpid()}.part")
    content = marshal.dumps(codes)
    try:
        draft.write_bytes(hashlib.sha256(content).digest() + content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def read(name: str | None) -> Codes:
    """From the first folder, even if that is read-only, or else from the one that is written to."""
    for path in filter(None, (name and _folders()[0] / f"{name}{SUFFIX}", _path(name, SUFFIX))):
        if codes := load(Path(path)):
            with contextlib.suppress(OSError):
                os.utime(path)  # as the least recently used are deleted
            return codes
    return {}


def module_path(place: Path, name: str, module: str) -> Path:
    return place / f"{name}.{module}{UNCHECKED}"


def stored_modules(place: Path, name: str) -> list[Path]:
    return sorted(place.glob(f"{name}.*{UNCHECKED}"))


def load_modules(place: Path, name: str) -> Codes:
    return {module: code for path in stored_modules(place, name) for module, code in load(path).items()}


def drop_modules(name: str | None) -> None:
    """Once they are in an entry, or have failed."""
    if name and (place := folder()):
        for path in stored_modules(place, name):
            with contextlib.suppress(OSError):
                path.unlink()


def _prune(place: Path) -> None:
    ages = {path: time.time() - path.stat().st_mtime for path in place.iterdir()}
    entries = sorted((path for path in ages if path.suffix == SUFFIX), key=ages.__getitem__)
    leftovers = [path for path, age in ages.items() if path.suffix in LEFTOVERS and age > LEFTOVER_SECONDS]
    for path in entries[ENTRIES_KEPT:] + leftovers:
        path.unlink(missing_ok=True)
        path.with_suffix(".lock").unlink(missing_ok=True)


def write(name: str | None, codes: Codes) -> None:
    if path := _path(name, SUFFIX):
        with contextlib.suppress(OSError):
            store(path, codes)
            drop_modules(name)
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


def _last_heartbeat(path: Path) -> int | None:
    """The file's time. Its content would not do, since a file is empty for a moment whenever it is rewritten."""
    try:
        return path.stat().st_mtime_ns
    except OSError:
        return None


def _beat(path: Path, has_ended: threading.Event) -> None:
    while not has_ended.wait(HEARTBEAT_SECONDS):
        with contextlib.suppress(OSError):
            path.touch()


def _wait_for(lock: Any, heartbeat: Path) -> None:
    """Until it is ours, or its holder has fallen silent. Not every file system ends the lock of one that dies."""
    import filelock

    while True:
        before = _last_heartbeat(heartbeat)
        with contextlib.suppress(filelock.Timeout):
            lock.acquire(timeout=SILENCE_SECONDS)
            return
        if _last_heartbeat(heartbeat) == before:
            return


@contextlib.contextmanager
def locked(name: str | None) -> Iterator[None]:
    """So that processes which start together compile once. Going on without the lock only wastes work."""
    import filelock

    path = _path(name, ".lock")
    if path is None:
        yield
        return
    lock = filelock.FileLock(path)
    heartbeat = path.with_suffix(".alive")
    with contextlib.suppress(OSError, NotImplementedError):  # some file systems have no locks
        _wait_for(lock, heartbeat)
    has_ended = threading.Event()
    threading.Thread(target=_beat, args=(heartbeat, has_ended), daemon=True).start()
    try:
        yield
    finally:
        has_ended.set()
        lock.release()
