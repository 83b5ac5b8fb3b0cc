"""The processes that compilation/children.py starts. They meet in a folder, and go on if their parent is killed."""

import contextlib
import sys
import traceback
from pathlib import Path

from casppd.compilation import cache, kernels, linker
from casppd.compilation.children import CLAIMED, DONE, FAILED, LIST, STARTED, module_folder, sign
from casppd.doctor.checks import check_solves  # which imports every module that has kernels

LONGEST_CAUSE = 400  # characters


def _object_code(module: str) -> bytes:
    from casppd.compilation import build

    return build.object_code(build.write_module(kernels.waiting[module]), linker.target_machine())


def _compile(folder: Path, key: str) -> None:
    (folder / LIST).write_text("\n".join(kernels.waiting))
    for module in sorted(kernels.waiting, key=lambda name: -len(kernels.waiting[name])):
        path = cache.module_path(module_folder(folder), key, module)
        with contextlib.suppress(FileExistsError), (folder / f"{module}{CLAIMED}").open("x"):
            if not cache.load(path):
                cache.store(path, {module: _object_code(module)})


def _check(folder: Path, key: str) -> None:
    codes = cache.read(key) | cache.load_modules(module_folder(folder), key)  # another process may have been quicker
    if codes.keys() < kernels.waiting.keys():
        raise FileNotFoundError("the cache has been emptied meanwhile")
    kernels.link_waiting(codes)
    check_solves()
    cache.write(key, codes)
    cache.store(folder / f"{key}{cache.SUFFIX}", codes)


def main(job: str, meeting_place: str, key: str, number: int) -> None:
    folder = Path(meeting_place)
    if kernels.cache_key() != key:
        sys.exit("it is another Python, or has other packages, than the program that started it")
    sign(folder, job, number, STARTED).touch()
    try:
        if job == "compiling":
            _compile(folder, key)
        else:
            _check(folder, key)
    except (OSError, MemoryError):  # of the machine and not of the code, so it counts as an interruption
        traceback.print_exc()
    except Exception as error:
        cause = f"{type(error).__name__}: {' '.join(str(error).split())[:LONGEST_CAUSE]}"
        sign(folder, job, number, FAILED).write_text(cause, "utf-8")
    else:
        sign(folder, job, number, DONE).touch()
