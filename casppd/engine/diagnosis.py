"""Says in plain words why a solve failed, and which rows and variables are to blame."""

from typing import NamedTuple

import numpy as np

from casppd.arrays import Floats, largest
from casppd.derivatives.functions import Functions
from casppd.derivatives.scalar.graph import AFFINE, KINKED
from casppd.problem.arguments import Arguments
from casppd.solver.state.settings import Settings
from casppd.solver.state.status import Status

MOST_LISTED = 20
MOST_NAMED = 5
SIGNIFICANT = 1e-3  # of the worst
CANCELLING = 100.0  # how much larger the terms of a sum are than the sum
OBJECTIVE = -1  # in place of the number of a row
THE_OBJECTIVE = "the objective"


class Diagnosis(NamedTuple):
    rows: list[int]
    variables: list[int]
    message: str


NOTHING_WRONG = Diagnosis([], [], "")


def _worst_first(blame: Floats, floor: float = 0.0) -> list[int]:
    order = np.argsort(-blame, kind="stable")[:MOST_LISTED]
    return [int(k) for k in order if blame[k] > floor and blame[k] >= SIGNIFICANT * blame[order[0]]]


def listed(names: list[str]) -> str:
    return ", ".join(names[:MOST_NAMED]) + " and others" * (len(names) > MOST_NAMED)


def _names(symbol: str, indices: list[int]) -> str:
    return listed([f"{symbol}[{k}]" for k in indices])


def _invalid_number(functions: Functions) -> Diagnosis:
    bad_rows, bad_objective, what = ~np.isfinite(functions.g), not np.isfinite(functions.f[0]), "value"
    entries = bad_rows[functions.jacobian_row]
    functions.first.update()
    if not bad_rows.any() and not bad_objective:
        entries, what = ~np.isfinite(functions.jacobian), "derivative"
        bad_rows[functions.jacobian_row[entries]] = True
        bad_objective = not np.isfinite(functions.gradient).all()
    bad_variables = ~np.isfinite(functions.gradient) & bad_objective
    bad_variables[functions.jacobian_column[entries]] = True
    rows, variables = _worst_first(bad_rows.astype(float)), _worst_first(bad_variables.astype(float))
    culprits = " and of ".join(filter(None, ["the objective" * bad_objective, _names("g", rows)]))
    message = f"The {what} of {culprits} is NaN or infinite at the guess, and no point tried near it was usable."
    if variables:
        message += f" It depends on {_names('x', variables)}."
    if failure := functions.values.failure or functions.first.failure:
        message += f" CasADi reported: {failure.strip().splitlines()[-1]}"
    advice = " Give a guess and bounds that keep roots, logarithms and divisions inside their domains."
    return Diagnosis(rows, variables, message + advice)


def _infeasible(functions: Functions, violation: Floats, lam_x: Floats, lam_g: Floats, tol: float) -> Diagnosis:
    # The multipliers of the least-violation point also show the bounds that stand in the way.
    rows = _worst_first(violation, tol)
    floor = SIGNIFICANT * max(largest(lam_g), largest(lam_x))
    rows += [k for k in _worst_first(np.abs(lam_g), floor) if k not in rows][: MOST_LISTED - len(rows)]
    at_bounds = _worst_first(np.abs(lam_x), floor)
    involved = np.unique(functions.jacobian_column[np.isin(functions.jacobian_row, rows)]).tolist()
    variables = (at_bounds + [k for k in involved if k not in at_bounds])[:MOST_LISTED]
    message = f"The constraints cannot all be met near this point: {_names('g', rows)} cannot hold"
    message += (
        f" within the bounds of {_names('x', at_bounds)}." if at_bounds else " together." if len(rows) > 1 else "."
    )
    message += f" The point returned has the least violation found, {largest(violation):.3g} in the worst row."
    return Diagnosis(rows, variables, message + " Relax these constraints, or try another guess.")


def _kinks(functions: Functions, variables: list[int], violated: list[int]) -> list[int]:
    """The objective and the rows that have one; first those that are violated or hold a variable that is to blame."""
    kinked = (functions.degrees() == KINKED).nonzero()[0] + OBJECTIVE
    involved = [OBJECTIVE, *violated, *functions.jacobian_row[np.isin(functions.jacobian_column, variables)].tolist()]
    return kinked[np.argsort(~np.isin(kinked, involved), kind="stable")][:MOST_LISTED].tolist()


def _places(kinks: list[int]) -> str:
    rows = [k for k in kinks if k != OBJECTIVE]
    return " and in ".join(filter(None, [THE_OBJECTIVE * (OBJECTIVE in kinks), _names("g", rows)]))


def _nearly_dependent(functions: Functions, excess: Floats, lam_g: Floats) -> list[int]:
    """Rows whose violations, or else whose huge multipliers, pull on the variables in ways that cancel."""
    sizes, row, column = np.maximum(1.0, np.abs(functions.x)), functions.jacobian_row, functions.jacobian_column
    for weights, least in ((excess, 0.0), (lam_g, CANCELLING * (largest(functions.gradient * sizes) or np.inf))):
        pulls = np.nan_to_num(functions.jacobian * weights[row] * sizes[column])
        if CANCELLING * np.abs(np.bincount(column, pulls)).sum() < np.abs(pulls).sum():
            return _worst_first(np.bincount(row, np.abs(pulls)).astype(float), least)
    return []


def out_of_memory(needed: float, settings: Settings) -> Diagnosis:
    """`needed` is the factorisation's MiB, or zero if it was the machine that refused."""
    cause = (
        f"The factorisation needs at least {needed:,.1f} MiB, above max_memory = {settings.max_memory:g} MiB. "
        "Raise that option, or"
    )
    advice = "break up expressions that couple many variables."
    return Diagnosis([], [], f"{cause if needed else 'The machine has run out of memory. Free some, or'} {advice}")


def _curved_rows_with(functions: Functions, variables: list[int]) -> list[int]:
    rows = np.unique(functions.jacobian_row[np.isin(functions.jacobian_column, variables)])
    return [int(row) for row in rows[functions.degrees()[1:][rows] > AFFINE][:MOST_LISTED]]


def diagnose(
    status: Status, functions: Functions, arguments: Arguments, lam_x: Floats, lam_g: Floats, settings: Settings
) -> Diagnosis:
    """Of a solve that has not fully succeeded. The functions hold the point that is being returned."""
    if status is Status.INVALID_NUMBER:
        return _invalid_number(functions)
    excess = np.nan_to_num(functions.g - np.clip(functions.g, arguments.lbg, arguments.ubg))
    violation = np.abs(excess)
    if status is Status.INFEASIBLE:
        return _infeasible(functions, violation, lam_x, lam_g, settings.tol)
    rows = violated = _worst_first(violation, settings.acceptable_tol) if settings.omega == 0.0 else []
    if status is Status.DIVERGING:
        functions.first.update()
        moved = functions.x - arguments.x0
        driving = _worst_first(np.nan_to_num(-functions.gradient * moved))
        following = _worst_first(np.abs(moved) / np.maximum(1.0, np.abs(arguments.x0)))
        variables = list(dict.fromkeys(driving + following))[:MOST_LISTED]
        return Diagnosis(
            [],
            variables,
            f"The problem seems unbounded: the objective reached {functions.f[0]:.3g} as {_names('x', variables)} "
            "ran away. Add the bound or constraint that is missing, or check the objective's sign.",
        )

    functions.first.update()
    with np.errstate(invalid="ignore"):
        pull = np.bincount(functions.jacobian_column, functions.jacobian * lam_g[functions.jacobian_row], functions.n)
        variables = _worst_first(np.nan_to_num(np.abs(functions.gradient + pull + lam_x)), settings.tol)
    message = {
        Status.ACCEPTABLE: "Progress ended short of tol, or of a small gradient in your units, at an acceptable point.",
        Status.ITERATION_LIMIT: f"The solve reached max_iter = {settings.max_iter}.",
        Status.TIME_LIMIT: f"The solve reached max_wall_time = {settings.max_wall_time:g} s.",
        Status.USER_STOP: "The iteration callback stopped the solve.",
        Status.STALLED: "No attempt could improve on this point.",
        Status.STEP_FAILED: "No convex subproblem could be solved at this point. Look for huge derivatives.",
    }[status]
    kinks = [] if status is Status.USER_STOP else _kinks(functions, variables, rows)
    if kinks:
        message += (
            f" There are kinks or jumps (abs, min, max, if_else, a linear table or the like) in {_places(kinks)}."
            " If the solution lies on one, smooth it, or write it with a slack variable and inequalities."
        )
        rows = list(dict.fromkeys([*(k for k in kinks if k >= 0), *rows]))[:MOST_LISTED]
    elif dependent := _nearly_dependent(
        functions, excess * (violation > max(settings.tol, largest(violation) / 2)), lam_g
    ):
        message += (
            f" The rows {_names('g', dependent)} are nearly dependent, and do not quite agree."
            " Drop those that the others imply."
        )
        rows = list(dict.fromkeys([*dependent, *rows]))[:MOST_LISTED]
    elif status is Status.STALLED:
        message += " Look for noise in the functions, or a tol below their rounding."
        if curved := [row for row in _curved_rows_with(functions, variables) if row not in rows]:
            message += f" The nonlinear rows that may be to blame are {_names('g', curved)}."
            rows = [*rows, *curved][:MOST_LISTED]
    if violated:
        message += f" Most violated, by up to {largest(violation):.3g}: {_names('g', violated)}."
    if variables:
        message += f" Furthest from stationary: {_names('x', variables)}."
    return Diagnosis(rows, variables, message)
