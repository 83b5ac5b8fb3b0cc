"""`casppd STUB -AMPL [name=value ...]`"""

import contextlib
import io
import sys
import warnings
from pathlib import Path
from typing import Any, TextIO

from casppd.ampl.options import gather_options
from casppd.ampl.reading import OF_VARIABLES, NlModel, read_nl
from casppd.ampl.scanner import UnreadableModel
from casppd.ampl.solution import write_solution
from casppd.ampl.solving import solve
from casppd.frontend.options.reading import read_options
from casppd.problem.arguments import BadArgument

FLAG = "-AMPL"
WITHOUT_EFFECT = ("wantsol", "halt_on_ampl_error", "file_print_level")
REFUSED = 2


class _Tee(io.TextIOBase):
    def __init__(self, *streams: TextIO) -> None:
        self._streams = streams

    def write(self, text: str) -> int:
        return min(stream.write(text) for stream in self._streams)

    def flush(self) -> None:
        for stream in (each for each in self._streams if not each.closed):
            stream.flush()


def _cautions(model: NlModel) -> list[str]:
    found = []
    if count := model.header.integers:
        found.append(f"{count} integer variables are treated as continuous")
    if {(OF_VARIABLES, "sosno"), (OF_VARIABLES, "sos")} & model.suffixes.keys():
        found.append("special ordered sets are ignored")
    return found


def _run(path: Path, given: dict[str, Any]) -> None:
    objective, is_scaled = given.pop("objno", 1), given.pop("nlp_scaling_method", "") == "user-scaling"
    if not isinstance(objective, int) or objective < 0:
        raise BadArgument(f"option objno must be the number of an objective, or 0 for none, not {objective!r}")
    own = {"ppd": {name: value for name, value in given.items() if name not in WITHOUT_EFFECT}}
    read_options(own)  # before a large file is read
    model = read_nl(path, objective, needs_line_end=True)
    with warnings.catch_warnings(record=True) as notices:
        warnings.simplefilter("always")
        options = read_options(own, model.header.variables)
    cautions = _cautions(model)
    for text in cautions + [str(notice.message) for notice in notices if options.settings.print_level]:
        print(f"Warning: {text}")
    answer = solve(model, options, is_scaled)
    message = "\n".join([answer.message, *(f"Warning: {text}" for text in cautions)])
    write_solution(path.with_suffix(".sol"), model.header, objective, answer._replace(message=message), model.arguments)


def main(words: list[str]) -> int:
    """Whatever the solve's outcome, the result is 0 once the .sol file is written."""
    stub, *rest = [word for word in words if word != FLAG] or [""]
    path = Path(stub if stub.endswith(".nl") and not Path(f"{stub}.nl").exists() else f"{stub}.nl")
    try:
        given = gather_options(rest)
        with contextlib.ExitStack() as stack:
            if copy := given.pop("output_file", ""):
                stream = _Tee(sys.stdout, stack.enter_context(open(copy, "w", encoding="utf-8")))
                stack.enter_context(contextlib.redirect_stdout(stream))  # type: ignore[type-var]
            _run(path, given)
    except (UnreadableModel, BadArgument, OSError) as error:
        print(f"casppd: {f'cannot read {path}: ' * isinstance(error, UnreadableModel)}{error}", file=sys.stderr)
        return REFUSED
    return 0
