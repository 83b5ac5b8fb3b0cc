"""The rows of a phase that are no element's own: between its controls, and at its start."""

from collections.abc import Iterator
from typing import NamedTuple

import casadi as ca
import numpy as np
import scipy.sparse as sparse

from casppd.arrays import Floats
from casppd.control.meshes.schemes import FiniteElements, Scheme, Shooting
from casppd.control.meshes.spaces import Grid, locate, positions_of, radau_grid
from casppd.control.stating.relations import Rows
from casppd.control.stating.statement import INPUT_KINDS, Statement, column, depending


class Tie(NamedTuple):
    """It has a column for each of these fractions of the phase."""

    rows: ca.MX
    lower: Floats
    origins: tuple[str, ...]
    fractions: Floats


def _equations(rows: ca.MX, origins: list[str], fractions: Floats) -> Tie:
    return Tie(rows, np.zeros(rows.size1()), tuple(origins), fractions)


def holding(statement: Statement, scheme: Scheme, grid: Grid, inputs: ca.MX) -> Iterator[Tie]:
    """Each held control is constant in each element."""
    inner = np.flatnonzero(np.diff(grid.places.element) == 0)
    for control in statement.of_kind("control"):
        if control.name in scheme._held and len(inner):
            own, origins = (
                inputs[statement.rows_of(control, *INPUT_KINDS), :],
                [f"the hold of {control}"] * control.size,
            )
            moves = own[:, (inner + 1).tolist()] - own[:, inner.tolist()]
            yield _equations(moves, origins, grid.inputs.positions()[inner])


def _transposed(matrix: sparse.spmatrix) -> ca.DM:
    return ca.DM(matrix.T.tocsc().sorted_indices())  # CasADi takes the order of the rows on trust


def _moves(grid: Grid, is_held: bool) -> sparse.spmatrix:
    """Takes a control before the phase and at its points to its derivatives there, as if it were a state."""
    if not is_held:
        return grid.states.matrix(grid.places, derivative=True)
    ends = np.concatenate(([0], grid.degrees.cumsum()))
    slopes = radau_grid(grid.mesh, np.ones_like(grid.degrees)).states.matrix(grid.places, derivative=True)
    return slopes @ sparse.identity(ends[-1] + 1, format="csr")[ends]


def rates(
    statement: Statement, scheme: Scheme, grid: Grid, inputs: ca.MX, horizon: ca.MX, before: ca.MX | None
) -> Iterator[Tie]:
    """Each der(control) is a function of its own. `before` has the controls that acted last, if that is known."""
    widths, fractions = np.diff(grid.mesh)[grid.places.element], positions_of(grid.mesh, grid.places)
    for name, rate in statement.rates.items():
        control = statement.named(name)
        assert control is not None
        own, slope = (inputs[statement.rows_of(each, *INPUT_KINDS), :] for each in (control, rate))
        if isinstance(scheme, FiniteElements):
            values, slopes = (grid.inputs.matrix(grid.places, derivative) for derivative in (False, True))
            weights = sparse.diags(np.sqrt(grid.weights))
            rows = horizon * slope @ _transposed(weights @ values) - own @ _transposed(weights @ slopes)
        else:
            first = own @ _transposed(grid.inputs.matrix(locate(grid.mesh, np.zeros(1))))
            first = first if before is None else before[statement.rows_of(control, "control")] / control.nominal
            moves = _transposed(sparse.diags(widths) @ _moves(grid, name in scheme._held))
            rows = horizon * slope * ca.DM(np.tile(widths, (control.size, 1))) - ca.horzcat(first, own) @ moves
        yield _equations(rows, [f"the rate of {control}"] * control.size, fractions)


def rows_at_start(statement: Statement, scheme: Scheme, settled: np.ndarray, is_measured: bool) -> Rows:
    """The path constraints that the elements leave open at the start of the phase.

    One on inputs has a meaning there only if they are constant. An equation that the `settled` states, those with
    a condition of their own, would make redundant is left out, since other solvers need independent rows.
    """
    path, states = statement.path_rows(), statement.stack("symbol", "state")
    hidden = column([statement.stack("rate", "state"), statement.stack("symbol", "auxiliary", "algebraic")])
    on_controls = depending(path.expression, statement.stack("symbol", "control"))
    is_open = ~on_controls & (not is_measured) | on_controls & isinstance(scheme, Shooting)
    is_new = (path.lower < 0.0) | ~on_controls & depending(path.expression, states, ~settled)
    return path.chosen(is_open & is_new & depending(path.expression, states) & ~depending(path.expression, hidden))
