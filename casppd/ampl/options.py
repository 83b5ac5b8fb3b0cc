"""The options of an AMPL solver: from the environment, the command line and a file, with Ipopt's names or ours."""

import contextlib
import os
import re
from pathlib import Path
from typing import Any

from casppd.problem.arguments import BadArgument

VARIABLES = ("ipopt_options", "casppd_options")  # the later wins
DEFAULT_FILE = "ipopt.opt"
SYNONYMS = {"maxit": "max_iter", "outlev": "print_level"}
TEXTS = ("option_file_name", "output_file")
_PHRASE = re.compile(r"""\s*([^\s="']+)(?:\s*=\s*|\s+)("[^"]*"|'[^']*'|[^\s"']\S*)""")
_COMMENT = re.compile(r"""("[^"\n]*")|#.*""")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?", re.ASCII)


def _entry(name: str, text: str) -> tuple[str, Any]:
    value: Any = text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "\"'" else text
    if name not in TEXTS and _NUMBER.fullmatch(value):
        value = float(value.lower().replace("d", "e"))  # as Fortran writes exponents
        value = int(value) if value.is_integer() else value
    return SYNONYMS.get(name, name), value


def _phrases(text: str, source: str) -> dict[str, Any]:
    found, at, text = [], 0, text.rstrip()
    while at < len(text):
        if (phrase := _PHRASE.match(text, at)) is None:
            raise BadArgument(f"{source} has {text[at:].split()[0]!r} without a value; write name=value or name value")
        found.append(_entry(*phrase.groups()))
        at = phrase.end()
    return dict(found)


def _from_file(path: Path) -> dict[str, Any]:
    content, options = path.read_bytes(), dict[str, Any]()
    text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", errors="replace")
    for number, line in enumerate(text.splitlines(), start=1):
        options |= _phrases(_COMMENT.sub(r"\1", line), f"line {number} of {path}")
    return options


def gather_options(words: list[str]) -> dict[str, Any]:
    """As in Ipopt, the command line overrides the environment, and the file overrides both."""
    options: dict[str, Any] = {}
    for variable in VARIABLES:
        options |= _phrases(os.environ.get(variable, ""), variable)
    # The shell has taken the quotes from a value with blanks.
    quoted = [re.sub(r"""^([^\s=]+)=([^"'].*\s.*)""", r'\1="\2"', word) for word in words]
    options |= _phrases(" ".join(quoted), "the command line")
    named = options.pop("option_file_name", None)
    with contextlib.suppress(*([] if named else [FileNotFoundError])):
        options |= {} if named == "" else _from_file(Path(named or DEFAULT_FILE))
    return options
