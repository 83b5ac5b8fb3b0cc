"""Options as text: Ipopt's option file, and the phrases of a command line."""

import re
from pathlib import Path
from typing import Any

from casppd.problem.arguments import BadArgument

DEFAULT_FILE = "ipopt.opt"
SYNONYMS = {"maxit": "max_iter", "outlev": "print_level"}
FILE_NAMES = ("option_file_name", "output_file")
_PHRASE = re.compile(r"""\s*([^\s="']+)(?:\s*=\s*|\s+)("[^"]*"|'[^']*'|[^\s"']\S*)""")
_TOKEN = re.compile(r"""#.*|"[^"\n]*"|\S+""")
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)([ed][-+]?\d+)?|inf|infinity)", re.ASCII | re.IGNORECASE)


def _value(name: str, text: str) -> Any:
    if len(text) > 1 and text[0] == text[-1] and text[0] in "\"'":
        text = text[1:-1]
    if text == "None":  # as Python prints an option that is unset
        return None
    if name in FILE_NAMES or not _NUMBER.fullmatch(text):
        return text
    number = float(text.lower().replace("d", "e"))  # as Fortran writes exponents
    return int(number) if number.is_integer() else number


def read_phrases(text: str, source: str) -> list[tuple[str, Any]]:
    """Each is `name=value` or `name value`."""
    found = []
    text = text.rstrip()
    at = 0
    while at < len(text):
        phrase = _PHRASE.match(text, at)
        if phrase is None:
            raise BadArgument(f"{source} has {text[at:].split()[0]!r} without a value; write name=value or name value")
        name = phrase[1] if phrase[1] == "S" else phrase[1].lower()
        found.append((SYNONYMS.get(name, name), _value(name, phrase[2])))
        at = phrase.end()
    return found


def read_option_file(path: Path) -> dict[str, Any]:
    """As in Ipopt, any white space separates, # begins a comment only between tokens, and the first value holds."""
    content = path.read_bytes()
    encoding = "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    tokens = _TOKEN.findall(content.decode(encoding, errors="replace"))
    text = " ".join(token for token in tokens if not token.startswith("#"))
    return dict(reversed(read_phrases(text, str(path))))
