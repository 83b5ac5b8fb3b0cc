"""The check of exported code against the Python solver, and its report."""

import dataclasses
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np

from casppd.arrays import Floats
from casppd.exporting.files import write_files
from casppd.exporting.library import Library, NotBuilt, load_library

CALLS = 9  # the typical one, and those near it
NEARBY = 0.02  # the standard deviation of a change to an argument, as a share of it
AGREEMENT = 1e-5
KIBIBYTE = 1024


class Answer(NamedTuple):
    is_solved: bool
    values: Floats  # that are compared
    iterations: int
    seconds: float


class Comparison(NamedTuple):
    """Of one call."""

    exported: Answer
    python: Answer

    def difference(self) -> float:
        """The largest, relative to the value where that is above 1."""
        ours, theirs = self.exported.values, self.python.values
        return float(np.max(np.abs(ours - theirs) / np.maximum(1.0, np.abs(theirs)), initial=0.0))


@dataclasses.dataclass(frozen=True)
class Report:
    """What `export` has written and found. The figures of the check are None if the code is unchecked."""

    files: list[Path]
    kept: list[Path]  # files of the example that the user has edited
    workspace_bytes: int
    unchecked_because: str = ""
    agrees: bool | None = None
    calls: int | None = None
    solved: int | None = None
    python_solved: int | None = None
    difference: float | None = None  # the largest, over the calls that both have solved
    iterations: float | None = None  # this and the next three are medians
    python_iterations: float | None = None
    seconds: float | None = None
    python_seconds: float | None = None
    code_bytes: int | None = None
    compile_seconds: float | None = None

    @property
    def checked(self) -> bool:
        return not self.unchecked_because

    def agreement(self) -> str:
        difference = "" if self.difference is None else f", with a largest difference of {self.difference:.1e}"
        return f"C solves {self.solved} and Python {self.python_solved} of {self.calls} calls{difference}"

    def __str__(self) -> str:
        lines = {"written": ", ".join(map(str, self.files))}
        if self.kept:
            lines["kept as edited"] = ", ".join(map(str, self.kept))
        if self.seconds is None or self.python_seconds is None or self.code_bytes is None:
            lines["unchecked"] = self.unchecked_because
        else:
            lines["agreement"] = f"{'yes' if self.agrees else 'NO'}: {self.agreement()}"
            lines["iterations"] = f"{self.iterations:g} in C, {self.python_iterations:g} in Python"
            lines["time"] = f"{1e3 * self.seconds:.3g} ms in C, {1e3 * self.python_seconds:.3g} ms in Python"
            lines["code"] = f"{self.code_bytes / KIBIBYTE:.0f} KiB, compiled in {self.compile_seconds:.1f} s"
        lines["workspace"] = f"{self.workspace_bytes / KIBIBYTE:.1f} KiB"
        return "\n".join(f"{label:<15}{text}" for label, text in lines.items())


def _with_figures(report: Report, library: Library, comparisons: list[Comparison], tolerance: float) -> Report:
    exported, python = zip(*comparisons, strict=True)
    differences = [each.difference() for each in comparisons if each.exported.is_solved and each.python.is_solved]
    difference = float(np.max(differences)) if differences else None
    has_lost = any(each.python.is_solved and not each.exported.is_solved for each in comparisons)
    # At a bound that is only just active, an interior point is off by the root of its tolerance.
    is_close = difference is not None and difference <= max(AGREEMENT, tolerance**0.5)
    return dataclasses.replace(
        report,
        agrees=is_close and not has_lost,
        calls=len(comparisons),
        solved=sum(answer.is_solved for answer in exported),
        python_solved=sum(answer.is_solved for answer in python),
        difference=difference,
        iterations=median(answer.iterations for answer in exported),
        python_iterations=median(answer.iterations for answer in python),
        seconds=median(answer.seconds for answer in exported),
        python_seconds=median(answer.seconds for answer in python),
        code_bytes=library.size,
        compile_seconds=library.seconds,
    )


class Export(NamedTuple):
    """All that is known before anything is written."""

    files: dict[str, str]  # the first is NAME.c
    workspace_bytes: int
    tolerance: float
    compare: Callable[[Library], list[Comparison]]


def write_and_check(export: Export, folder: str | os.PathLike[str], stacklevel: int) -> Report:
    """A warning is given at this `stacklevel` of the caller."""
    if not isinstance(folder, str | os.PathLike):
        raise TypeError(f"folder must be a string or a path, not {type(folder).__name__}")
    report = Report(*write_files(Path(folder), export.files), export.workspace_bytes)
    try:
        library = load_library(report.files[0])
    except NotBuilt as reason:
        warnings.warn(f"The exported files are unchecked, because {reason}", stacklevel=stacklevel + 1)
        return dataclasses.replace(report, unchecked_because=str(reason))
    report = _with_figures(report, library, export.compare(library), export.tolerance)
    if not report.agrees:
        message = f"The check has not shown the exported code to agree with Python: {report.agreement()}"
        warnings.warn(message, stacklevel=stacklevel + 1)
    return report
