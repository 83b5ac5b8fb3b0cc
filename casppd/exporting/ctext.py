"""Numbers, tables and names as C text."""

import math
import re
import string
import textwrap
from collections.abc import Callable, Iterable
from importlib import resources
from typing import Any

import numpy as np

WIDTH = 120
INDENT = "    "

# The keywords of C and C++, and what their standard headers or GCC define as macros.
_RESERVED_WORDS = """alignas alignof and and_eq asm assert auto bitand bitor bool break case catch char class compl
complex concept const const_cast consteval constexpr constinit continue decltype default delete do double dynamic_cast
else enum errno explicit export extern false float for friend goto if inline int linux long mutable namespace new
noexcept not not_eq nullptr offsetof operator or or_eq private protected public register reinterpret_cast requires
restrict return short signed sizeof static static_assert static_cast stderr stdin stdout struct switch template this
thread_local throw true try typedef typeid typename typeof union unix unsigned using virtual void volatile wchar_t while
xor xor_eq EOF HUGE_VAL I INFINITY NAN NULL M_E M_PI"""
RESERVED = frozenset(_RESERVED_WORDS.split())


def number(value: float) -> str:
    if math.isinf(value):
        return "INFINITY" if value > 0.0 else "-INFINITY"
    return "NAN" if math.isnan(value) else repr(float(value))


def literal(text: str) -> str:
    """In quotes. Octal escapes keep any character from ending it, or from being read as a trigraph."""
    plain = string.ascii_letters + string.digits + "_ .,:[]()-+"
    return '"' + "".join(chr(byte) if chr(byte) in plain else f"\\{byte:03o}" for byte in text.encode()) + '"'


def identifiers(names: Iterable[str]) -> list[str]:
    """Distinct ones. A name that is an identifier already is kept, unless C has a use for it."""
    names = list(names)
    is_safe = [bool(re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII)) and name not in RESERVED for name in names]
    kept = {name for name, safe in zip(names, is_safe, strict=True) if safe}
    found: list[str] = []
    for name, safe in zip(names, is_safe, strict=True):
        stem = name if safe else re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_") or "unnamed"
        stem = f"n{stem}" if stem[0].isdigit() else f"{stem}_" if stem in RESERVED else stem
        candidate, count = stem, 1
        while candidate in found or (not safe and candidate in kept):
            count += 1
            candidate = f"{stem.rstrip('_')}_{count}"
        found.append(candidate)
    return found


def template(file_name: str, **fields: Any) -> str:
    """One of the package's C files, with its $fields filled in."""
    text = resources.files("casppd.exporting").joinpath("c").joinpath(file_name).read_text("utf-8")
    return string.Template(text).substitute(fields)


def initialiser(fields: dict[str, Any], depth: int = 0) -> str:
    lines = [f"{INDENT * (depth + 1)}.{name} = {value}," for name, value in fields.items()]
    return "\n".join(["{", *lines, INDENT * depth + "}"])


class Tables:
    """Collects constant definitions. Arrays with the same entries are written once."""

    def __init__(self) -> None:
        self.largest_index = 0
        self._definitions: list[str] = []
        self._names: dict[tuple[str, str], str] = {}
        self._kinds: dict[str, str] = {}

    def define(self, text: str) -> None:
        self._definitions.append(text)

    def array(self, name: str, kind: str, entries: Iterable[str]) -> str:
        """Returns its name, which may be that of an earlier one."""
        listed = ", ".join(entries) or "0"  # C has no empty arrays
        if (kind, listed) not in self._names:
            self._names[kind, listed] = name
            self._kinds[name] = kind
            lines = textwrap.indent(textwrap.fill(listed, WIDTH - len(INDENT), break_on_hyphens=False), INDENT)
            self.define(f"static const {kind} {name}[] = {{\n{lines}\n}};")
        return self._names[kind, listed]

    def reals(self, name: str, values: Any) -> str:
        return self.array(name, "double", map(number, np.ravel(values).tolist()))

    def integers(self, name: str, kind: str, values: Any) -> str:
        return self.array(name, kind, map(str, np.ravel(values).astype(int).tolist()))

    def indices(self, name: str, values: Any) -> str:
        self.largest_index = max(self.largest_index, int(np.max(values, initial=0)))
        return self.integers(name, "table_index", values)

    def named(self, name: str, write: Callable[[str, Any], str], values: Any) -> None:
        """For an array that the code knows by its name. `write` is `reals` or `indices`."""
        written = write(name, values)
        if written != name:
            self.define(f"static const {self._kinds[written]} *const {name} = {written};")

    def text(self) -> str:
        return "\n".join(self._definitions)
