"""Reading text .nl files, and naming what CasADi's reader would misread, refuse or hang on."""

import codecs
import re
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import casadi as ca

HEADER_LINES = 10
HEADER_NUMBERS = (3, 2, 2, 2, 2, 2, 2, 2, 3)  # the fewest on each line after the first
OPERATORS = {"o35": "if-then-else", "o11": "min", "o12": "max", "o64": "a piecewise-linear term"}


class UnreadableModel(ValueError):
    """The message names the cause."""


class NlProblem(NamedTuple):
    nlp: dict[str, Any]
    arguments: dict[str, Any]
    maximised: bool  # CasADi has then negated the objective


def _lines(path: Path) -> list[str]:
    """Without byte-order mark, comments, padding and blank lines."""
    data = path.read_bytes()
    utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode("utf-16" if utf16 else "utf-8-sig", errors="replace")
    if text.startswith("b"):
        raise UnreadableModel(
            "it is a binary .nl file, whose integer constants CasADi corrupts; write it as text (format g)"
        )
    lines = [words for line in text.splitlines() if (words := " ".join(line.partition("#")[0].split()))]
    if not lines or not lines[0].startswith("g"):
        raise UnreadableModel("it is empty or no .nl file: a text .nl file begins with 'g'")
    return lines


def _header(lines: list[str]) -> list[list[int]]:
    if len(lines) < HEADER_LINES:
        raise UnreadableModel(f"its header is truncated: {len(lines)} of {HEADER_LINES} lines")
    for number, (line, fewest) in enumerate(zip(lines[1:], HEADER_NUMBERS, strict=False), start=2):
        if not re.fullmatch(r"\d+( \d+)*", line, re.ASCII) or len(line.split()) < fewest:
            raise UnreadableModel(
                f"its header is truncated or damaged: line {number} is {line!r}, not {fewest} or more integers"
            )
    return [[int(word) for word in line.split()] for line in lines[1:HEADER_LINES]]


def _check(header: list[list[int]], body: list[str]) -> None:
    (n, m, objectives, *_), nonlinear, _, _, functions, discrete, (in_jacobian, in_gradient, *_), *_ = header
    features = {
        f"{objectives} objectives, which CasADi would add up": objectives > 1,
        "complementarity rows": any(nonlinear[2:]),
        "imported functions": functions[1] > 0,
        "integer variables": any(discrete),
        "suffixes": any(line.startswith("S") for line in body),
        "a literal Infinity": any("Infinity" in line for line in body),
        **{f"the operator {name}": code in body for code, name in OPERATORS.items()},
    }
    for feature, present in features.items():
        if present:
            raise UnreadableModel(f"it has {feature}; that is not supported")
    for line in body:
        if not re.fullmatch(r"[A-Za-z]?[-+.\deE ]*", line, re.ASCII):
            raise UnreadableModel(f"it has the damaged line {line!r}")

    def entries(letter: str) -> int:
        """How many lines of an index and a value follow the segments of this kind."""
        count, inside = 0, False
        for line in body:
            if line[0].isalpha():
                inside = line[0] == letter
            elif inside:
                count += letter in "br" or len(line.split()) == 2
        return count

    found = {
        "constraints": (sum(line[0] == "C" for line in body), m),
        "objectives": (sum(line[0] == "O" for line in body), objectives),
        "variable bounds": (entries("b"), n),
        "constraint bounds": (entries("r"), m),
        "Jacobian entries": (entries("J"), in_jacobian),
        "gradient entries": (entries("G"), in_gradient),
    }
    for what, (count, announced) in found.items():
        if count != announced:
            raise UnreadableModel(
                f"it is truncated or damaged: it has {count} {what}, but its header announces {announced}"
            )


def read_nl(path: Path) -> NlProblem:
    lines = _lines(path)
    body = lines[HEADER_LINES:]
    _check(_header(lines), body)
    model = ca.NlpBuilder()
    with tempfile.TemporaryDirectory() as folder:
        clean = Path(folder, "model.nl")
        clean.write_text("\n".join(lines) + "\n", encoding="utf-8")
        try:
            model.import_nl(str(clean))
        except RuntimeError as error:
            raise UnreadableModel(f"CasADi cannot read it: {str(error).strip().splitlines()[-1]}") from error
    nlp = {"x": ca.vertcat(*model.x), "f": model.f, "g": ca.vertcat(ca.MX(0, 1), *model.g)}
    arguments = {"x0": model.x_init, "lbx": model.x_lb, "ubx": model.x_ub, "lbg": model.g_lb, "ubg": model.g_ub}
    return NlProblem(nlp, arguments, any(re.fullmatch(r"O\d+ 1", line) for line in body))
