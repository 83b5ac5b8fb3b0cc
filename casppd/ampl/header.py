"""The ten lines of text with which every .nl file begins."""

import codecs
import re
from typing import NamedTuple

from casppd.ampl.scanner import Scanner, UnreadableModel

LINES = 10
FEWEST_NUMBERS = (3, 2, 2, 2, 2, 2, 2, 2, 3)  # on each line after the first
BIG_ENDIAN = 2  # among the kinds of arithmetic
MOST_OPTIONS, WITH_TOLERANCE = 9, 3
_COUNTS = re.compile(r"\d{1,15}( \d{1,15})*", re.ASCII)


class Header(NamedTuple):
    options: list[int]  # AMPL's own, which the .sol file repeats
    bound_tolerance: str  # and so is this, if there is one
    variables: int
    constraints: int
    objectives: int
    logical_constraints: int
    integers: int
    jacobian_entries: int
    gradient_entries: int
    defined_variables: int


def _plain(content: bytes) -> bytes:
    """A text as editors may have saved it, in UTF-8 and with plain line ends."""
    if content.startswith(b"b"):
        return content
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", errors="replace").encode()
    return content.removeprefix(codecs.BOM_UTF8).replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _options(line: str) -> tuple[list[int], str]:
    words = line[1:].split() or ["0"]
    count = int(words[0]) if re.fullmatch("[0-9]", words[0]) else MOST_OPTIONS + 1
    if count >= len(words) or not all(re.fullmatch(r"-?[0-9]{1,9}", word) for word in words[: count + 1]):
        raise UnreadableModel(f"its header is truncated or damaged: line 1 is {line[:80]!r}, not a count of options")
    options = list(map(int, words[1 : count + 1]))
    return options, (words[count + 1 :] or ["0"])[0] if options[1:2] == [WITH_TOLERANCE] else ""


def read_header(content: bytes) -> tuple[Header, Scanner]:
    """And a scanner at its end."""
    content, lines, at = _plain(content), list[str](), 0
    while len(lines) < LINES and at < len(content):
        end = content.find(b"\n", at) % (len(content) + 1)
        words, at = content[at:end].partition(b"#")[0].decode(errors="replace").split(), end + 1
        lines += [" ".join(words)] if words else []
    if not lines or lines[0][0] not in "gb":
        raise UnreadableModel("it is empty or no .nl file, whose line 1 begins with 'g' or 'b'")
    if len(lines) < LINES:
        raise UnreadableModel(f"its header is truncated at line {len(lines)} of {LINES}")
    for number, (line, fewest) in enumerate(zip(lines[1:], FEWEST_NUMBERS, strict=True), start=2):
        if not _COUNTS.fullmatch(line) or len(line.split()) < fewest:
            raise UnreadableModel(
                f"its header is truncated or damaged: line {number} is {line[:80]!r}, not {fewest} or more integers"
            )
    sizes, _, _, _, kinds, discrete, entries, _, defined = ([*map(int, line.split())] for line in lines[1:])
    options, tolerance = _options(lines[0])
    n, m, objectives, logical = *sizes[:3], sum(sizes[5:6])
    header = Header(options, tolerance, n, m, objectives, logical, sum(discrete), entries[0], entries[1], sum(defined))
    for number, count in ((2, sum(sizes[:3]) + header.logical_constraints), (8, sum(entries[:2])), (10, sum(defined))):
        if count > len(content):  # each takes a byte at least
            raise UnreadableModel(
                f"it is truncated or damaged: line {number} announces {count} items, but it has {len(content)} bytes"
            )
    is_binary = lines[0][0] == "b"
    return header, Scanner(
        content, min(at if is_binary else at - 1, len(content)), is_binary, kinds[2:3] == [BIG_ENDIAN]
    )
