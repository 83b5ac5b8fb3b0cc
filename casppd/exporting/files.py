"""Writing the exported files, and no others.

The first line of each has a checksum of the rest, which tells our own files from the user's and from edited ones.
"""

import hashlib
import os
import re
from pathlib import Path

from casppd.exporting.ctext import template

EXAMPLE = "example"
_MARK = "Written by casppd.export, which replaces this file only while it is unchanged. Checksum "
_CHECKSUM_DIGITS = 16


def exported_files(name: str, header: str, code: str, main: str) -> dict[str, str]:
    """The text of each, by its place in the folder."""
    return {
        f"{name}.c": code,
        f"{name}.h": header,
        f"{EXAMPLE}/main.c": main,
        f"{EXAMPLE}/CMakeLists.txt": template("CMakeLists.txt", name=name),
    }


def _checksum(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:_CHECKSUM_DIGITS]


def _marked(path: Path, text: str) -> str:
    line = _MARK + _checksum(text)
    return f"/* {line} */\n{text}" if path.suffix in (".c", ".h") else f"# {line}\n{text}"


def _is_edited(path: Path) -> bool:
    """Raises for a file that is not ours at all."""
    text = path.read_text("utf-8-sig", "replace") if path.is_file() and not path.is_symlink() else ""
    first_line, _, rest = text.partition("\n")
    mark = re.search(re.escape(_MARK) + r"(\w+)", first_line)
    if mark is None:
        raise FileExistsError(f"{path} exists, and casppd did not write it. Move it, or export to another folder")
    return mark[1] != _checksum(rest)


def _check_folder(folder: Path) -> None:
    nearest = next(each for each in (folder, *folder.parents) if os.path.lexists(each))
    if not nearest.is_dir():
        raise NotADirectoryError(f"{nearest} is in the way of the export, which needs a folder there")


def write_files(folder: Path, files: dict[str, str]) -> tuple[list[Path], list[Path]]:
    """Returns those that were written, and those of the example that were kept because the user has edited them.

    Nothing is written if any other file is in the way.
    """
    _check_folder(folder / EXAMPLE)
    texts = {folder / place: text for place, text in files.items()}
    kept = [path for path in texts if os.path.lexists(path) and _is_edited(path)]
    for path in (path for path in kept if path.parent == folder):
        raise FileExistsError(f"{path} has been edited since casppd wrote it. Delete it, or export to another folder")
    (folder / EXAMPLE).mkdir(parents=True, exist_ok=True)
    written = [path for path in texts if path not in kept]
    for path in written:
        path.write_text(_marked(path, texts[path]), "utf-8", newline="\n")
    return written, kept
