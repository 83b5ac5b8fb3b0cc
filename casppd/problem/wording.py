"""Messages about rows and variables, which each front end names in its own way."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

MOST_NAMED = 5


class Mention(NamedTuple):
    """Some entries of x or of g."""

    symbol: str
    indices: list[int]
    argument: str = ""  # such as lbx, if it is that argument's entries which are meant


Text = list[str | Mention]
Naming = Callable[[Mention], str]


def numbered(mention: Mention) -> str:
    return ", ".join(f"{mention.argument or mention.symbol}[{k}]" for k in mention.indices)


def worded(text: Text, naming: Naming = numbered) -> str:
    return "".join(part if isinstance(part, str) else naming(part) for part in text)


def _others(items: Sequence[object]) -> str:
    return " and others" if len(items) > MOST_NAMED else ""


def first_few(symbol: str, indices: list[int]) -> Text:
    return [Mention(symbol, indices[:MOST_NAMED]), _others(indices)]


def listed(names: list[str]) -> str:
    return ", ".join(names[:MOST_NAMED]) + _others(names)
