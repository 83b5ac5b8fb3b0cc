"""Compiled code on disk. It may be deleted, damaged or unwritable at any time."""

import contextlib
import functools
import hashlib
import os
import re
import tempfile
from pathlib import Path

PACKAGE = Path(__file__).parent.parent
_IMPORT = re.compile(rb"^from (casppd[\w.]*) import \(?\s*(\w+)", re.MULTILINE)
_CHECKSUM_BYTES = hashlib.sha256().digest_size


@functools.cache
def _source(module: str) -> tuple[bytes, list[str]]:
    """The digest of a module, and the modules that it may import."""
    path = PACKAGE.joinpath(*module.split(".")[1:])
    for file in (path.with_suffix(".py"), path / "__init__.py"):
        with contextlib.suppress(OSError):
            text = file.read_bytes()
            found = _IMPORT.findall(text)
            names = [
                name.decode()
                for package, first in found
                for name in (package, package + b"." + first)
                if name.islower()
            ]
            return hashlib.sha256(text).digest(), names
    return b"", []


def key(module: str, platform: str) -> str:
    """Covers all that the module imports, and so every constant, subroutine and type that its kernels can use."""
    seen, waiting = set(), [module, "casppd.compilation.build"]
    while waiting:
        if (name := waiting.pop()) not in seen:
            seen.add(name)
            waiting += _source(name)[1]
    digest = hashlib.sha256(b"".join([platform.encode(), *(_source(name)[0] for name in sorted(seen))]))
    return f"{module.removeprefix('casppd.')}-{digest.hexdigest()[:16]}"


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


def read(name: str) -> bytes | None:
    """From the first folder, even if that is read-only, or else from the one that is written to."""
    for place in filter(None, (_folders()[0], folder())):
        with contextlib.suppress(OSError):
            content = (place / f"{name}.o").read_bytes()
            if hashlib.sha256(content[_CHECKSUM_BYTES:]).digest() == content[:_CHECKSUM_BYTES]:
                return content[_CHECKSUM_BYTES:]
    return None


def write(name: str, content: bytes) -> None:
    """In one step, since other processes may be reading."""
    if place := folder():
        draft = place / f"{name}.{os.getpid()}.part"
        with contextlib.suppress(OSError):
            try:
                draft.write_bytes(hashlib.sha256(content).digest() + content)
                draft.replace(place / f"{name}.o")
            finally:
                draft.unlink(missing_ok=True)
