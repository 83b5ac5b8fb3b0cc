"""`casppd doctor`"""

import importlib.metadata
import platform
import sys
import warnings

from casppd.compilation import cache, kernels
from casppd.compilation.declarations import MODE
from casppd.doctor.checks import check_solves
from casppd.version import __version__

PACKAGES = ("casadi", "numpy", "scipy", "numba", "llvmlite", "pymetis")


def _version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "not installed"


def _say(name: str, value: object) -> None:
    print(f"{name:10}{value}", flush=True)


def examine() -> int:
    """0 if the answers are right, on the path that was asked for. It leaves the cache warm."""
    _say("casppd", f"{__version__}, in {cache.PACKAGE}")
    _say("Python", f"{platform.python_version()}, {sys.executable}")
    for package in PACKAGES:
        _say(package, _version(package))
    _say("platform", platform.platform())
    _say("cache", cache.folder() or "none is writable, so every process compiles; set NUMBA_CACHE_DIR")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", kernels.SlowKernelsWarning)
            why_python = kernels.load_kernels(try_again=True)
        compiled = "machine code" + ", with bounds checks" * (MODE == "checked")
        _say("path", f"plain Python, because {why_python}" if why_python else compiled)
        check_solves()
    except Exception as error:
        _say("check", f"failed: {type(error).__name__}: {error}")
        return 1
    _say("check", "passed")
    return int(bool(why_python) and MODE != "python")
