"""The letters and numbers of a .nl file's body, in text or binary. Every read is checked against the file's end."""

import math

import numpy as np

from casppd.arrays import Flags, Floats
from casppd.compilation import kernel, record

END = -1  # in place of a letter
TAB, NEWLINE, SPACE, HASH, MINUS, POINT, ZERO, NINE = b"\t\n #-.09"
MOST_DIGITS = 15  # a whole number of so many is exact in a double, and so are the powers of ten
POWERS_OF_TEN = np.array([float(10**k) for k in range(MOST_DIGITS + 1)])
INTEGER_BYTES, DOUBLE_BYTES = 4, 8
MANTISSA_BITS, EXPONENT_MASK, LEAST_EXPONENT = 52, 0x7FF, -1074
RANGE, AT_MOST, AT_LEAST, FREE, EQUAL, COMPLEMENTS = b"012345"
SHOWN_BYTES = 40

NO_INTEGER, NO_NUMBER, NO_LINE_END, NO_BOUND, NO_EXPRESSION, NO_OPERATOR, NO_DEFINITION, NO_STRING = range(8)
_WANTED = (
    "an integer",
    "a number",
    "the end of the line",
    "a kind of bound from 0 to 4",
    "an operator, a variable or a number",
    "an arithmetic operator; others, such as alldiff and numberof, are not supported",
    "a variable that has been defined before",
    "a string such as h3:abc, and only as an argument of an imported function",
)


class UnreadableModel(ValueError):
    """The message names the cause."""


@record
class Scanner:
    data: Flags
    at: int
    is_binary: bool
    is_big_endian: bool
    powers_of_ten: Floats

    def __init__(self, content: bytes, start: int, is_binary: bool, is_big_endian: bool) -> None:
        """A text starts at the end of its header's last line."""
        self.content, self.data, self.at = content, np.frombuffer(content, np.uint8), start
        self.is_binary, self.is_big_endian, self.powers_of_ten = is_binary, is_big_endian, POWERS_OF_TEN

    def error(self, fault: str) -> UnreadableModel:
        content, at = self.content, self.at
        if self.is_binary:
            place = f"byte {at}"
        else:
            line = content[content.rfind(b"\n", 0, at) + 1 :][:SHOWN_BYTES].partition(b"\n")[0]
            place = f"line {content.count(NEWLINE, 0, at) + 1} ({line.decode(errors='replace').strip()!r})"
        return UnreadableModel(f"it is truncated at {place}: {fault}" if at >= len(content) else f"{place}: {fault}")

    def fail(self, wanted: int) -> None:
        raise self.error(f"expected {_WANTED[wanted]}")

    def fail_for_range(self, value: int, count: int) -> None:
        raise self.error(f"expected an index or a count from 0 to {count - 1}, not {value}")

    @kernel
    def _after_blanks(self) -> int:
        data, at = self.data, self.at
        while at < len(data) and (data[at] == SPACE or data[at] == TAB):
            at += 1
        return at

    @kernel
    def _word_end(self, at: int) -> int:
        data = self.data
        while at < len(data) and data[at] > SPACE and data[at] != HASH:
            at += 1
        return at

    @kernel
    def next_line(self) -> None:
        """Past the rest of this one, which must be blank or a comment, and past any further such lines."""
        if self.is_binary:
            return
        data, at = self.data, self._after_blanks()
        if at < len(data) and data[at] != NEWLINE and data[at] != HASH:
            self.fail(NO_LINE_END)
        is_comment = False
        while at < len(data):
            is_comment = data[at] == HASH or is_comment and data[at] != NEWLINE
            if not is_comment and data[at] != NEWLINE and data[at] != SPACE and data[at] != TAB:
                break
            at += 1
        self.at = at

    @kernel
    def letter(self) -> int:
        """With which the next line begins."""
        self.next_line()
        at = self.at
        if at >= len(self.data):
            return END
        self.at = at + 1
        return self.data[at]

    @kernel
    def _unsigned(self, size: int) -> int:
        data, at, value = self.data, self.at, 0
        if at + size > len(data):
            self.at = len(data)
            self.fail(NO_NUMBER)
        for k in range(size):
            value = value << 8 | data[at + k if self.is_big_endian else at + size - 1 - k]
        self.at = at + size
        return value

    @kernel
    def integer(self, size: int) -> int:
        """Of so many bytes, in a binary file."""
        if self.is_binary:
            value = self._unsigned(size)
            return value - (value >> 8 * size - 1 << 8 * size)
        data, first, value = self.data, self._after_blanks(), 0
        end = self._word_end(first)
        is_negative = first < end and data[first] == MINUS
        if not 0 < end - first - is_negative <= MOST_DIGITS:
            self.at = first
            self.fail(NO_INTEGER)
        for at in range(first + is_negative, end):
            if not ZERO <= data[at] <= NINE:
                self.fail(NO_INTEGER)
            value = 10 * value + data[at] - ZERO
        self.at = end
        return -value if is_negative else value

    @kernel
    def index(self, count: int) -> int:
        value = self.integer(INTEGER_BYTES)
        if not 0 <= value < count:
            self.fail_for_range(value, count)
        return value

    @kernel
    def _binary_number(self) -> float:
        first, second = self._unsigned(DOUBLE_BYTES // 2), self._unsigned(DOUBLE_BYTES // 2)
        high, low = (first, second) if self.is_big_endian else (second, first)
        exponent = high >> MANTISSA_BITS - 32 & EXPONENT_MASK
        mantissa = (high & (1 << MANTISSA_BITS - 32) - 1) << 32 | low
        if exponent == EXPONENT_MASK and mantissa:
            self.fail(NO_NUMBER)
        size = float(mantissa + (min(exponent, 1) << MANTISSA_BITS)) * 2.0 ** float(
            max(exponent, 1) - 1 + LEAST_EXPONENT
        )
        return -size if high >> 31 else size

    def _any_number(self, first: int, end: int) -> float:
        word, self.at = self.content[first:end], first
        try:
            value = math.nan if b"_" in word else float(word)
        except ValueError:
            value = math.nan
        if math.isnan(value):
            self.fail(NO_NUMBER)
        return value

    @kernel
    def number(self) -> float:
        """Plain decimals of few digits are one exact division (Clinger 1990). Python rounds the others."""
        if self.is_binary:
            return self._binary_number()
        data, first = self.data, self._after_blanks()
        end = self._word_end(first)
        is_negative = first < end and data[first] == MINUS
        digits, whole, point, is_plain = 0, 0, end, True
        for at in range(first + is_negative, end):
            if ZERO <= data[at] <= NINE and digits < MOST_DIGITS:
                digits, whole = digits + 1, 10 * whole + data[at] - ZERO
            elif data[at] == POINT and point == end:
                point = at
            else:
                is_plain = False
        if is_plain and digits:
            value = (-whole if is_negative else whole) / self.powers_of_ten[max(0, end - point - 1)]
        else:
            value = self._any_number(first, end)
        self.at = end
        return value

    def name(self) -> str:
        if self.is_binary:
            size = self.index(len(self.content) - self.at - INTEGER_BYTES + 1)
            first, end = self.at, self.at + size
        else:
            first = self._after_blanks()
            end = self._word_end(first)
        self.at = end
        return self.content[first:end].decode(errors="replace")

    def string(self) -> bytes:
        """It follows its length, and in a text a colon."""
        if self.is_binary:
            size = self.index(len(self.content))
        else:
            digits, colon, _ = self.content[self.at : self.at + MOST_DIGITS].partition(b":")
            if not (colon and digits.isdigit()):
                self.fail(NO_STRING)
            size = int(digits)
            self.at += len(digits) + 1
        first, self.at = self.at, min(self.at + size, len(self.content))
        if self.at - first < size:
            self.fail(NO_STRING)
        return self.content[first : self.at]

    @kernel
    def entries(self, out: Floats, are_whole: bool, count: int) -> None:
        """Lines of an index and its value."""
        for _ in range(count):
            self.next_line()
            place = self.index(len(out))
            out[place] = float(self.integer(INTEGER_BYTES)) if are_whole and self.is_binary else self.number()

    @kernel
    def skip_integers(self, count: int) -> None:
        for _ in range(count):
            self.next_line()
            self.integer(INTEGER_BYTES)

    @kernel
    def bounds(self, lower: Floats, upper: Floats) -> int:
        """A line for each. Returns the first that is a complementarity condition instead, or -1."""
        for k in range(len(lower)):
            kind = self.letter()
            if kind == COMPLEMENTS:
                return k
            if not RANGE <= kind <= EQUAL:
                self.fail(NO_BOUND)
            lower[k] = -np.inf if kind in (AT_MOST, FREE) else self.number()
            upper[k] = lower[k] if kind == EQUAL else np.inf if kind >= AT_LEAST else self.number()
        return -1
