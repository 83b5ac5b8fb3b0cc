"""Lookup tables, linear and B-spline, as the polynomial of whichever cell holds the argument."""

import itertools
import math
from typing import Any

import casadi as ca
import numpy as np

from casppd.arrays import Floats
from casppd.derivatives.reading.calls import parts_of
from casppd.derivatives.reading.macros import Builder
from casppd.derivatives.scalar import operations as ops

INTERPOLANTS = {"LinearInterpolant": True, "BSplineInterpolant": False}  # whether it is linear
MOST_COEFFICIENTS = 1024  # of one cell
PROBES = (0.0, 0.31, 0.77, 1.0, -0.1, 1.1)  # shares of each axis at which our reading must agree with CasADi
AGREEMENT = 1e-10
_DEGREE = "BSplineCommon::degree"
_COEFFICIENTS = "BSpline::coeffs"
_FIELD_TYPES = {ord("d"): "<f8", ord("J"): "<i8"}


class Table:
    """A tensor-product B-spline. A linear table is one of degree 1 that goes on beyond its grid, where others are 0."""

    def __init__(self, knots: list[Floats], degrees: list[int], coefficients: Floats, extrapolates: bool) -> None:
        self._knots, self._degrees, self._coefficients = knots, degrees, coefficients
        self._extrapolates = extrapolates
        counts = [len(each) - degree - 1 for each, degree in zip(knots, degrees, strict=True)]
        self.results = len(coefficients) // math.prod(counts)
        self._strides = [self.results * math.prod(counts[:axis]) for axis in range(len(counts))]
        self.cell_size = self.results * math.prod(degree + 1 for degree in degrees)
        self.work = 2 * self.cell_size + sum(3 * degree * (degree + 1) for degree in degrees)
        self.ends = [(float(each[0]), float(each[-1])) for each in knots]
        self.is_kinked = min(degrees) <= 1

    def _basis(self, builder: Any, axis: int, x: Any) -> tuple[Any, list[Any]]:
        """The cell, and the B-splines that are not zero there, by the recurrence of Cox and de Boor."""
        knots, degree = self._knots[axis], self._degrees[axis]
        inner = knots[degree + 1 : len(knots) - degree - 1]
        cell = builder.freeze(x, ops.SEARCH, builder.store([len(inner), *inner]))
        if degree <= 1:
            cell = ca.floor(cell)  # changes nothing, but lets a diagnosis see the kinks
        place = builder.store(knots)
        near = {k: builder.freeze(cell, ops.FETCH, place + k) for k in range(1, 2 * degree + 1)}
        basis = [1.0]
        for order in range(1, degree + 1):
            raised = [0.0] * (order + 1)
            for k, value in enumerate(basis):
                left, right = near[degree - order + 1 + k], near[degree + 1 + k]
                share = value / (right - left)
                raised[k] += share * (right - x)
                raised[k + 1] += share * (x - left)
            basis = raised
        return cell, basis

    def apply(self, builder: Builder, arguments: list[Any]) -> list[Any]:
        cells, bases = zip(*(self._basis(builder, axis, x) for axis, x in enumerate(arguments)), strict=True)
        corner = sum(cell * stride for cell, stride in zip(cells, self._strides, strict=True))

        def contract(axis: int, place: int) -> Any:
            if axis < 0:
                return builder.freeze(corner, ops.FETCH, place)
            stride = self._strides[axis]
            return sum(value * contract(axis - 1, place + k * stride) for k, value in enumerate(bases[axis]))

        first = builder.store(self._coefficients)
        results = [contract(len(bases) - 1, first + k) for k in range(self.results)]
        if self._extrapolates:
            return results
        outside = sum((x < knots[0]) + (x > knots[-1]) for x, knots in zip(arguments, self._knots, strict=True))
        inside = builder.freeze(outside == 0)
        return [result * inside for result in results]

    def agrees_with(self, function: ca.Function) -> bool:
        scale = AGREEMENT * np.abs(self._coefficients).max()
        for shares in (np.roll(PROBES, -k) if k % 2 else np.full(len(PROBES), PROBES[k]) for k in range(len(PROBES))):
            point = [knots[0] + s * (knots[-1] - knots[0]) for knots, s in zip(self._knots, itertools.cycle(shares))]
            numbers: Any = _Numbers()
            if not np.abs(np.array(self.apply(numbers, point), float) - function(point).nonzeros()).max() <= scale:
                return False
        return True


class _Numbers:
    """Stands in for a Builder, and computes what the lanes would."""

    def __init__(self) -> None:
        self._stored = np.zeros(0)

    def store(self, numbers: Any) -> int:
        self._stored = np.concatenate((self._stored, numbers))
        return len(self._stored) - len(numbers)

    def freeze(self, operand: float, op: int = ops.FREEZE, place: int = 0) -> float:
        if op == ops.SEARCH:
            return int((self._stored[place + 1 : place + 1 + int(self._stored[place])] <= operand).sum())
        return float(self._stored[place + int(operand)] if op == ops.FETCH else operand)


def decode(text: str) -> bytes:
    """CasADi's serialisation has each byte as two letters from a to p, the low half first."""
    halves = np.frombuffer(text.encode(), np.uint8) - ord("a")
    return (halves[::2] | halves[1::2] << 4).tobytes()


def _field(stored: bytes, name: str) -> Any:
    """A vector from CasADi's annotated serialisation: its name, 'VJ', its length, then a letter and 8 bytes each."""
    start = stored.index(name.encode() + b"VJ") + len(name) + 2
    count = int.from_bytes(stored[start : start + 8], "little")
    entry = np.dtype([("letter", "u1"), ("value", _FIELD_TYPES[stored[start + 8]])])
    return np.frombuffer(stored, entry, count, start + 8)["value"].copy()


def read_table(function: ca.Function, is_linear: bool) -> Table | None:
    """None for a table that CasADi must evaluate: a parametric or huge one, or one stored in an unknown way."""
    if function.n_in() != 1:
        return None
    try:
        stored = decode(function.serialize({"debug": True}))
        if is_linear:
            grids = np.split(_field(stored, "Interpolant::grid"), _field(stored, "Interpolant::offset")[1:-1])
            knots, degrees = [np.concatenate((g[:1], g, g[-1:])) for g in grids], [1] * len(grids)
            coefficients = _field(stored, "Interpolant::values")
        else:
            knots = np.split(_field(stored, "BSplineCommon::knots"), _field(stored, "BSplineCommon::offset")[1:-1])
            degrees = _field(stored, _DEGREE).tolist()
            # The derivatives that CasADi has formed of a spline are stored between its degrees and its coefficients.
            coefficients = _field(stored[stored.rindex(_COEFFICIENTS.encode()) :], _COEFFICIENTS)
    except (ValueError, KeyError):
        return None
    table = Table(knots, degrees, coefficients, is_linear)
    fits = (function.nnz_in(), function.nnz_out()) == (len(knots), table.results)
    is_clamped = all(
        k[0] == k[d] < k[d + 1] and k[-1] == k[-1 - d] > k[-2 - d] for k, d in zip(knots, degrees, strict=True)
    )
    return (
        table if fits and is_clamped and table.cell_size <= MOST_COEFFICIENTS and table.agrees_with(function) else None
    )


def _splines_of(part: ca.Function) -> list[ca.Function]:
    """Those that it has itself, each as a function of its own."""
    if part.class_name() == "BSplineInterpolant":
        return [part]
    splines = []
    for k in range(part.n_instructions() if part.class_name() == "MXFunction" else 0):
        if part.instruction_id(k) == ca.OP_BSPLINE:
            node = part.instruction_MX(k)
            symbols = [ca.MX.sym("operand", node.dep(j).sparsity()) for j in range(node.n_dep())]
            splines.append(ca.Function("spline", symbols, node.eval_mx(symbols)))
    return splines


def has_linear_spline(function: ca.Function) -> bool:
    """Whether it holds a B-spline of degree 1, on whose second derivative CasADi corrupts its heap."""
    splines = (spline for part in parts_of(function) for spline in _splines_of(part))
    return any(_field(decode(spline.serialize({"debug": True})), _DEGREE).min() <= 1 for spline in splines)
