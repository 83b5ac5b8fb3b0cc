"""The rows of a phase that are no element's own: between its controls, at its start, and where a limit changes."""

import enum
from collections.abc import Iterator
from typing import NamedTuple

import casadi as ca
import numpy as np
import scipy.sparse as sparse

from casppd.arrays import Floats
from casppd.control.meshes.schemes import FiniteElements, Scheme, Shooting
from casppd.control.meshes.spaces import Grid, locate, positions_of, radau_grid
from casppd.control.stating.equations import following
from casppd.control.stating.expressions import column, depending
from casppd.control.stating.quantity import INPUT_KINDS, Quantity
from casppd.control.stating.relations import Rows
from casppd.control.stating.statement import Statement


class Family(enum.Enum):
    """Why a table of rows is there. Pickles hold these words."""

    ELEMENTS = "in the elements"
    HOLD = "between the points of a held control"
    RATE = "of a control's rate"
    START = "at the start"
    TIMED_CHANGE = "where a limit changes with time"
    GIVEN_CHANGE = "where a limit changes with a parameter"


class Tie(NamedTuple):
    """It has a column for each of these fractions of the phase."""

    rows: ca.MX
    lower: Floats
    origins: tuple[str, ...]
    fractions: Floats
    family: Family


def _equations(rows: ca.MX, origin: str, fractions: Floats, family: Family) -> Tie:
    return Tie(rows, np.zeros(rows.size1()), (origin,) * rows.size1(), fractions, family)


def holding(statement: Statement, scheme: Scheme, grid: Grid, inputs: ca.MX) -> Iterator[Tie]:
    """Each held control is constant in each element, or in each block of elements."""
    block = grid.places.element if scheme._blocks is None else scheme._blocks[grid.places.element]
    inner = np.flatnonzero(np.diff(block) == 0)
    for control in statement.of_kind("control"):
        if control.name in scheme._held and len(inner):
            own = inputs[statement.rows_of(control, *INPUT_KINDS), :]
            moves = own[:, (inner + 1).tolist()] - own[:, inner.tolist()]
            yield _equations(moves, f"the hold of {control}", grid.inputs.positions()[inner], Family.HOLD)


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
    if not statement.rates:
        return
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
        yield _equations(rows, f"the rate of {control}", fractions, Family.RATE)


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


class ChangingLimits(NamedTuple):
    """Inequalities on something continuous, whose data may jump at a mesh point."""

    rows: Rows
    family: Family
    has_steps: bool  # they also have a slack or a control in them that begins anew with each element


def _symbols(quantities: list[Quantity]) -> ca.MX:
    return column(each.symbol for each in quantities)


def _inputs_by_continuity(statement: Statement, scheme: Scheme) -> tuple[list[Quantity], list[Quantity]]:
    """The controls that are continuous, and the inputs whose first coefficient is their value as an element begins."""
    if isinstance(scheme, FiniteElements):
        return [], statement.slacks()
    controls = statement.of_kind("control")
    held = [each for each in controls if isinstance(scheme, Shooting) or each.name in scheme._held]
    continuous = [each for each in controls if each.name in statement.rates and each not in held]
    their_rates = [statement.rates[each.name] for each in held if each.name in statement.rates]
    return continuous, [*held, *their_rates, *statement.slacks()]


def continuous_inputs(statement: Statement, scheme: Scheme) -> np.ndarray:
    """For each entry of the inputs, whether it has the same value on both sides of a mesh point."""
    is_continuous = np.zeros(statement.size(*INPUT_KINDS), bool)
    controls = _inputs_by_continuity(statement, scheme)[0]
    for control in controls:
        is_continuous[statement.rows_of(control, *INPUT_KINDS)] = True
    if count := statement.size("algebraic"):
        jumping = [each for each in statement.of_kind("control", "auxiliary") if each not in controls]
        causes = ca.vertcat(_symbols(jumping), _jumping_data(statement))
        is_continuous[-count:] = ~following(statement, causes)[-count:]
    return is_continuous


def _jumping_data(statement: Statement) -> ca.MX:
    held = [each for each in statement.of_kind("signal") if each.table.kind == "hold"]
    return ca.vertcat(_symbols(held), statement.sides)


def changing_limits(statement: Statement, scheme: Scheme, parameters_vary: bool) -> Iterator[ChangingLimits]:
    """An element holds a limit up to its end, with its own data. These have to hold at its start too."""
    path, state_rates = statement.path_rows(), statement.stack("rate", "state")
    path = path.chosen(path.lower < 0.0)
    path = path._replace(expression=ca.substitute(path.expression, state_rates, statement.velocities()))
    is_timed = depending(path.expression, _jumping_data(statement))
    is_given = depending(path.expression, statement.stack("symbol", "parameter")) & parameters_vary & ~is_timed
    if not (is_timed | is_given).any():
        return

    inputs = statement.stack("symbol", *INPUT_KINDS)
    is_continuous = continuous_inputs(statement, scheme)
    is_step = np.zeros(len(is_continuous), bool)
    for quantity in _inputs_by_continuity(statement, scheme)[1]:
        is_step[statement.rows_of(quantity, *INPUT_KINDS)] = True
    is_needed = depending(path.expression, statement.stack("symbol", "state"))
    is_needed |= depending(path.expression, inputs, is_continuous)
    is_needed &= ~depending(path.expression, inputs, ~is_continuous & ~is_step)
    is_needed &= ~depending(path.expression, state_rates)
    has_steps = depending(path.expression, inputs, is_step)
    for family, changes in ((Family.TIMED_CHANGE, is_timed), (Family.GIVEN_CHANGE, is_given)):
        for with_steps in (False, True):
            if (chosen := is_needed & changes & (has_steps == with_steps)).any():
                yield ChangingLimits(path.chosen(chosen), family, with_steps)
