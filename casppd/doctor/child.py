"""The processes that compilation/children.py starts. They meet in a folder, and fail with a last line that says why."""

import contextlib
import sys
from pathlib import Path

from casppd.compilation import kernels, linker
from casppd.compilation.children import CLAIMED, COMPILED, LIST, compiled_in
from casppd.doctor.checks import check_solves  # which imports every module that has kernels


def _compile(folder: Path) -> None:
    from casppd.compilation import build

    (folder / LIST).write_text("\n".join(kernels.waiting))
    for module, declared in sorted(kernels.waiting.items(), key=lambda item: -len(item[1])):
        with contextlib.suppress(FileExistsError), (folder / f"{module}{CLAIMED}").open("x"):
            code = build.object_code(build.write_module(declared), linker.target_machine())
            (folder / f"{module}{COMPILED}").write_bytes(code)


def main(job: str, folder: str, key: str) -> None:
    try:
        if kernels.cache_key() != key:
            raise RuntimeError("casppd or a package that it needs has been replaced since this program began")
        if job == "compiling":
            _compile(Path(folder))
        else:
            kernels.link_waiting(compiled_in(Path(folder)))
            check_solves()
    except Exception as error:
        sys.exit(f"{type(error).__name__}: {' '.join(str(error).split())[:400]}")
