"""Says in plain words why a solve failed, and which rows and variables are to blame."""

from typing import NamedTuple

import numpy as np

from casppd.arrays import Floats, largest
from casppd.derivatives.functions import Functions
from casppd.derivatives.scalar.graph import AFFINE, KINKED
from casppd.problem.wording import Text, first_few
from casppd.solver.state.settings import Settings
from casppd.solver.state.status import Status

MOST_LISTED = 20
SIGNIFICANT = 1e-3  # of the worst
CANCELLING = 100.0  # how much larger the terms of a sum are than the sum
OBJECTIVE = -1  # in place of the number of a row


class Diagnosis(NamedTuple):
    rows: list[int]
    variables: list[int]
    text: Text
    blames_objective: bool = False


class Ending(NamedTuple):
    """What a diagnosis needs besides the functions, which hold the point that is being returned."""

    guess: Floats
    lbg: Floats
    ubg: Floats
    lam_x: Floats
    lam_g: Floats
    sign: float  # of the objective in what is minimised


NOTHING_WRONG = Diagnosis([], [], [])


def _worst_first(blame: Floats, floor: float = 0.0) -> list[int]:
    order = np.argsort(-blame, kind="stable")[:MOST_LISTED]
    return [int(k) for k in order if blame[k] > floor and blame[k] >= SIGNIFICANT * blame[order[0]]]


def _objective_and_rows(has_objective: bool, link: str, rows: list[int]) -> Text:
    if not has_objective:
        return first_few("g", rows)
    return ["the objective", link, *first_few("g", rows)] if rows else ["the objective"]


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
    culprits = _objective_and_rows(bad_objective, " and of ", rows)
    text = [f"The {what} of ", *culprits, " is NaN or infinite at the guess, and no point tried near it was usable."]
    if variables:
        text += [" It depends on ", *first_few("x", variables), "."]
    if failure := functions.values.failure or functions.first.failure:
        text.append(f" {functions.failing_party} reported: {failure.strip().splitlines()[-1]}")
    text.append(" Give a guess and bounds that keep roots, logarithms and divisions inside their domains.")
    return Diagnosis(rows, variables, text, bad_objective)


def _infeasible(functions: Functions, violation: Floats, lam_x: Floats, lam_g: Floats, tol: float) -> Diagnosis:
    # The multipliers of the least-violation point also show the bounds that stand in the way.
    rows = _worst_first(violation, tol)
    floor = SIGNIFICANT * max(largest(lam_g), largest(lam_x))
    rows += [k for k in _worst_first(np.abs(lam_g), floor) if k not in rows][: MOST_LISTED - len(rows)]
    at_bounds = _worst_first(np.abs(lam_x), floor)
    involved = np.unique(functions.jacobian_column[np.isin(functions.jacobian_row, rows)]).tolist()
    variables = (at_bounds + [k for k in involved if k not in at_bounds])[:MOST_LISTED]
    text = ["The constraints cannot all be met near this point: ", *first_few("g", rows), " cannot hold"]
    if at_bounds:
        text += [" within the bounds of ", *first_few("x", at_bounds)]
    elif len(rows) > 1:
        text.append(" together")
    text.append(f". The point returned has the least violation found, {largest(violation):.3g} in the worst row.")
    text.append(" Relax these constraints, or try another guess.")
    return Diagnosis(rows, variables, text)


def _diverging(functions: Functions, ending: Ending) -> Diagnosis:
    functions.first.update()
    moved = functions.x - ending.guess
    driving = _worst_first(np.nan_to_num(-ending.sign * functions.gradient * moved))
    following = _worst_first(np.abs(moved) / np.maximum(1.0, np.abs(ending.guess)))
    variables = list(dict.fromkeys(driving + following))[:MOST_LISTED]
    text = [f"The problem seems unbounded: the objective reached {functions.f[0]:.3g} as ", *first_few("x", variables)]
    text.append(" ran away. Add the bound or constraint that is missing, or check the objective's sign.")
    return Diagnosis([], variables, text, blames_objective=True)


def _kinks(functions: Functions, variables: list[int], violated: list[int]) -> list[int]:
    """The objective and the rows that have one; first those that are violated or hold a variable that is to blame."""
    kinked = (functions.degrees() == KINKED).nonzero()[0] + OBJECTIVE
    involved = [OBJECTIVE, *violated, *functions.jacobian_row[np.isin(functions.jacobian_column, variables)].tolist()]
    return kinked[np.argsort(~np.isin(kinked, involved), kind="stable")][:MOST_LISTED].tolist()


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
    advice = " break up expressions that couple many variables."
    return Diagnosis([], [], [cause if needed else "The machine has run out of memory. Free some, or", advice])


def _curved_rows_with(functions: Functions, variables: list[int]) -> list[int]:
    rows = np.unique(functions.jacobian_row[np.isin(functions.jacobian_column, variables)])
    return [int(row) for row in rows[functions.degrees()[1:][rows] > AFFINE][:MOST_LISTED]]


def diagnose(status: Status, functions: Functions, ending: Ending, settings: Settings) -> Diagnosis:
    """Of a solve that has not fully succeeded."""
    if status is Status.INVALID_NUMBER:
        return _invalid_number(functions)
    if status is Status.DIVERGING:
        return _diverging(functions, ending)
    excess = np.nan_to_num(functions.g - np.clip(functions.g, ending.lbg, ending.ubg))
    violation = np.abs(excess)
    if status is Status.INFEASIBLE:
        return _infeasible(functions, violation, ending.lam_x, ending.lam_g, settings.tol)
    rows = violated = _worst_first(violation, settings.acceptable_tol) if settings.omega == 0.0 else []
    functions.first.update()
    gradient = functions.lagrangian_gradient(ending.lam_g) + ending.lam_x
    variables = _worst_first(np.nan_to_num(np.abs(gradient)), settings.tol)
    cause = {
        Status.ACCEPTABLE: "Progress ended short of tol, or of a small gradient in your units, at an acceptable point.",
        Status.ITERATION_LIMIT: f"The solve reached max_iter = {settings.max_iter}.",
        Status.TIME_LIMIT: f"The solve reached max_wall_time = {settings.max_wall_time:g} s.",
        Status.USER_STOP: "The iteration callback stopped the solve.",
        Status.STALLED: "No attempt could improve on this point.",
        Status.STEP_FAILED: "No convex subproblem could be solved at this point. Look for huge derivatives.",
    }[status]
    text: Text = [cause]
    kinks = [] if status is Status.USER_STOP else _kinks(functions, variables, rows)
    worst_excess = excess * (violation > max(settings.tol, largest(violation) / 2))
    if kinks:
        kinked_rows = [k for k in kinks if k != OBJECTIVE]
        text.append(" There are kinks or jumps (abs, min, max, if_else, a linear table or the like) in ")
        text += _objective_and_rows(OBJECTIVE in kinks, " and in ", kinked_rows)
        text.append(". If the solution lies on one, smooth it, or write it with a slack variable and inequalities.")
        rows = list(dict.fromkeys([*kinked_rows, *rows]))[:MOST_LISTED]
    elif dependent := _nearly_dependent(functions, worst_excess, ending.lam_g):
        text += [" The rows ", *first_few("g", dependent), " are nearly dependent, and do not quite agree."]
        text.append(" Drop those that the others imply.")
        rows = list(dict.fromkeys([*dependent, *rows]))[:MOST_LISTED]
    elif status is Status.STALLED:
        text.append(" Look for noise in the functions, or a tol below their rounding.")
        if curved := [row for row in _curved_rows_with(functions, variables) if row not in rows]:
            text += [" The nonlinear rows that may be to blame are ", *first_few("g", curved), "."]
            rows = [*rows, *curved][:MOST_LISTED]
    if violated:
        text += [f" Most violated, by up to {largest(violation):.3g}: ", *first_few("g", violated), "."]
    if variables:
        text += [" Furthest from stationary: ", *first_few("x", variables), "."]
    return Diagnosis(rows, variables, text, OBJECTIVE in kinks)
