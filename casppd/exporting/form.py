"""What a typical call fixes for good: the pattern of bounds, the standard form that follows, and its scaling."""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casppd.arrays import Flags, Floats, Integers, as_indices
from casppd.derivatives.expressions import Expressions, expanded
from casppd.derivatives.whole import select_rows
from casppd.frontend.calling.runner import Runner
from casppd.problem.arguments import Arguments
from casppd.problem.layout import FIXED, HAS_LOWER, HAS_UPPER, classify
from casppd.problem.pairing import Pairs, pair_rows
from casppd.problem.simple_bounds import Limits


class SimpleRows(NamedTuple):
    """Rows slope * x[variable] + offset(p) whose slope is a number, so that each is always the same kind of bound."""

    row: Integers
    variable: Integers
    slope: Floats
    offsets: ca.Function | None


class Form(NamedTuple):
    """As in `struct problem`."""

    simple: SimpleRows
    stated_kind: Flags
    variable_kind: Flags
    free: int
    n: int
    origin: Integers
    scale: Floats
    objective_scale: float
    bound_variable: Integers
    bound_sign: Integers
    pairs: Pairs  # of an equality and a variable that is a good pivot for it, as unknowns

    @property
    def m(self) -> int:
        return len(self.origin) - self.n


def _kinds(limits: Limits) -> Flags:
    kinds = np.zeros(len(limits.lower), np.uint8)
    classify(limits.lower, limits.upper, kinds)
    return kinds


def _affine_parts(expressions: Expressions, rows: Integers) -> Expressions:
    """These rows alone, as SX if possible, so that evaluating them costs nothing else."""
    return expanded(expressions._replace(f=type(expressions.x)(0), g=select_rows(expressions.g, rows)))


def _offsets(expressions: Expressions, rows: Integers) -> ca.Function:
    x, p, _, g = _affine_parts(expressions, rows)
    at_zero = ca.Function("rows", [x, p], [g]).call([ca.DM.zeros(x.shape), p], True, False)[0]
    return ca.Function("offsets", [p], [ca.densify(type(x)(at_zero))])


def _simple_rows(runner: Runner, p: Floats, limits: Limits) -> SimpleRows:
    """Tightens the limits by them. Those that contradict each other in the typical call stay rows."""
    nx, found = runner.engine.functions.n, runner.engine.simple_bounds
    rows, variables = np.asarray(found.rows, int), found.columns.astype(int)
    if not len(rows):
        return SimpleRows(rows, variables, np.zeros(0), None)
    x, parameters, _, g = _affine_parts(runner.expressions, rows)
    slopes = ca.densify(ca.jtimes(g, x, type(x).ones(x.shape)))
    slope, offset = (each.full().ravel() for each in ca.Function("line", [x, parameters], [slopes, g])(0.0, p))
    is_simple = (slope != 0.0) & np.isfinite(slope) & np.isfinite(offset)
    if parameters.numel():
        is_simple &= ~np.array(ca.which_depends(slopes, ca.vec(parameters), 1, True))
    rows, variables, slope, offset = (each[is_simple] for each in (rows, variables, slope, offset))

    ends = (np.stack((limits.lower[nx + rows], limits.upper[nx + rows])) - offset) / slope
    lower, upper = limits.lower[:nx].copy(), limits.upper[:nx].copy()
    np.maximum.at(lower, variables, ends.min(axis=0))
    np.minimum.at(upper, variables, ends.max(axis=0))
    agree = lower <= upper
    rows, variables, slope = (each[agree[variables]] for each in (rows, variables, slope))
    limits.lower[:nx][agree] = lower[agree]
    limits.upper[:nx][agree] = upper[agree]
    limits.lower[nx + rows] = -np.inf
    limits.upper[nx + rows] = np.inf
    return SimpleRows(rows, variables, slope, _offsets(runner.expressions, rows) if len(rows) else None)


class _Start(NamedTuple):
    """What the Python solver finds at the guess."""

    scale: Floats  # of x and then g
    objective_scale: float
    jacobian: Any  # a sparse matrix of SciPy's, with a row for each of x and then g


def _start(runner: Runner, arguments: Arguments) -> _Start:
    import scipy.sparse  # slow to import

    functions = runner.engine.functions
    scale = np.ones(functions.n + functions.m)
    with runner.caller.lock:
        form = runner.engine.prepared(arguments).form
        free, rows = form.layout.selection.free, form.layout.selection.rows
        scale[free] = form.units.variable[: len(free)]
        scale[functions.n + rows] = form.units.row
        slopes = np.nan_to_num(functions.jacobian * scale[functions.jacobian_column], posinf=0.0, neginf=0.0)
        places = functions.n + functions.jacobian_row, functions.jacobian_column
        jacobian = scipy.sparse.csr_matrix((slopes, places), (len(scale), functions.n))
        return _Start(scale, form.units.objective * runner.engine.conventions.sign, jacobian)


def _pairs(start: _Start, free: Integers, rows: Integers, n: int, has_slack: Flags) -> Pairs:
    kept = start.jacobian[rows][:, free].sorted_indices()
    slack_rows = as_indices(np.flatnonzero(has_slack))
    return pair_rows(kept.indptr.astype(np.int64), as_indices(kept.indices), kept.data, slack_rows, n, pairs_all=True)


def standard_form(runner: Runner, arguments: Arguments) -> Form:
    nx = len(arguments.x0)
    start = _start(runner, arguments)
    scale = start.scale
    limits = runner.engine.stated_limits(arguments)
    stated_kind = _kinds(limits)
    simple = _simple_rows(runner, arguments.p, limits)
    kind = _kinds(limits)

    free = np.flatnonzero(kind[:nx] != FIXED)
    rows = nx + np.flatnonzero(kind[nx:])
    slacks = rows[kind[rows] != FIXED]
    z_origin = np.concatenate((free, slacks))
    bound_variable, is_upper = np.nonzero(kind[z_origin, None] & np.array([HAS_LOWER, HAS_UPPER]))
    return Form(
        simple=simple,
        stated_kind=stated_kind,
        variable_kind=kind[:nx],
        free=len(free),
        n=len(z_origin),
        origin=np.concatenate((z_origin, rows)),
        scale=np.concatenate((scale[free], 1.0 / scale[slacks], scale[rows])),
        objective_scale=start.objective_scale,
        bound_variable=bound_variable,
        bound_sign=np.where(is_upper, -1, 1),
        pairs=_pairs(start, free, rows, len(z_origin), kind[rows] != FIXED),
    )
