"""The rules for the barrier, the penalty, progress and the verdict, each without a problem around it."""

import math

import numpy as np
import pytest

from casppd.solver.inner.barrier import FIRST_TAU, Barrier, final_tau, renewed_tau, starting_tau
from casppd.solver.staged.penalty import LOOSE, TIGHT, Penalty, renewed_weight
from casppd.solver.staged.progress import PATIENCE, WINDOW, Fall, Progress
from casppd.solver.state.form import Units
from casppd.solver.state.monitor import StepKind, StepReport
from casppd.solver.state.optimality import Errors, Scaled
from casppd.solver.state.settings import Settings
from casppd.solver.state.stage import Stage
from casppd.solver.state.status import Status
from casppd.solver.state.verdict import Evidence, counts_as_feasible, failure_status, final_status, is_conclusive

FLOOR, UNSOLVED = 1e-9, 1e3
FULL_STEP = StepReport(change=0.1, alpha_primal=1.0, alpha_dual=1.0, trials=1, kind=StepKind.FILTER)


def next_tau(barrier, error, predicted, stage_error=UNSOLVED, blocked_gain=0.0):
    """With products that are centred at the present tau, of which the predictor leaves this share."""
    product = barrier.tau
    barrier.prepare(error, stage_error, FLOOR)
    return barrier.choose(product, predicted * product, blocked_gain)


def test_tau_falls_as_far_as_the_predictor_shows_and_not_below_its_floor():
    barrier = Barrier(0.1, False)
    assert next_tau(barrier, 1.0, 0.5) == pytest.approx(0.1 / 8)
    assert next_tau(barrier, 0.1, 1e-4) == FLOOR


def test_tau_waits_for_its_stage_while_the_error_does_not_fall():
    barrier = Barrier(1e-3, False)
    tau = next_tau(barrier, 1.0, 0.5)
    assert next_tau(barrier, 1.0, 0.1) == tau
    assert next_tau(barrier, 1.0, 0.1, stage_error=tau) == pytest.approx(tau / 1000)


def test_a_monotone_barrier_always_waits():
    assert next_tau(Barrier(1e-3, True), 1e-6, 0.1) == 1e-3


def test_tau_rises_with_the_gain_that_the_bounds_block():
    assert next_tau(Barrier(1e-3, False), 1.0, 0.1, blocked_gain=0.05) == pytest.approx(5e-3)
    assert next_tau(Barrier(1e-3, False), 1.0, 0.1, blocked_gain=1e9) == pytest.approx(1e-2)


def test_a_better_guess_starts_with_a_smaller_tau():
    assert starting_tau(1e-8) < starting_tau(1e-4) < starting_tau(1e6) == FIRST_TAU


def test_new_multipliers_come_with_a_barrier_and_a_penalty_as_large_as_the_violation():
    assert [renewed_tau(1e-6, violation) for violation in (0.0, 1e-3, 50.0)] == [1e-6, 1e-3, FIRST_TAU]
    assert [renewed_weight(violation) for violation in (0.0, 1e-3, 50.0)] == [TIGHT, 1e-3, 1.0]


def test_the_users_tau_is_final():
    assert final_tau(1e-3, 1e-8, 1.0) == 1e-3 and 0 < final_tau(0.0, 1e-8, 1.0) < 1e-8


def steered(bias, reach, weight=TIGHT):
    """The weight and the reference after a step to the multiplier 5 that did not lower the error."""
    penalty, stage = Penalty(1), Stage(np.empty(1), 0.1, np.zeros(0))
    penalty.reset(weight, np.ones(1))
    penalty.steer(0.0, 1.0, 1.0, np.ones(1))
    penalty.steer(bias, reach, 1.0, np.full(1, 5.0))
    penalty.load(np.zeros(1), stage)
    return stage.penalty[0], stage.shift[0] / stage.penalty[0]


@pytest.mark.parametrize(
    ("bias", "reach", "factor", "reference"),
    [(0.0, 1.0, 1, 1), (0.5, 1.0, 0.01, 5), (0.0, 1e-3, 100, 1), (0.5, 1e-3, 1, 1)],
    ids=["a good step", "bought infeasibility", "blocked", "blocked although the rows yield"],
)
def test_the_penalty_follows_the_step(bias, reach, factor, reference):
    np.testing.assert_allclose(steered(bias, reach), (factor * TIGHT, reference))


def test_the_penalty_is_loosened_only_so_far():
    assert steered(0.0, 1e-3, LOOSE)[0] == LOOSE


def errors_of(error, violation=0.0, users_gradient=0.0):
    return Errors(
        error=error,
        own_error=error,
        rows_error=violation,
        is_acceptable=error <= 1e-6,
        is_feasible=violation <= 1e-6,
        needs_allowance=False,
        violation=violation,
        own_violation=violation,
        stationarity=error,
        users_gradient=users_gradient,
        units=Units(np.ones(1), np.ones(1), np.zeros(1), 1.0),
        size=1.0,
        product_size=1.0,
        scaled=Scaled(violation, error, 0.0, error, error, 1.0, 1.0, 1.0),
    )


def progress_after(sequence, promised=1.0, **settings):
    progress = Progress(Settings(**settings))
    progress.reset(True)
    for errors in sequence:
        progress.record(errors, 0.0, FULL_STEP, promised)
    return progress


def test_a_run_stalls_near_a_solution_only_if_it_stops_gaining():
    assert progress_after([errors_of(5e-7)] * (PATIENCE + 1)).has_stalled()
    assert not progress_after(errors_of(1e-6 * 0.7**k) for k in range(12)).has_stalled()


def test_a_run_that_strays_from_an_acceptable_point_ends():
    astray = [errors_of(1e-3, violation=1e-3)] * PATIENCE
    assert progress_after([errors_of(5e-7), *astray]).has_passed_its_best()
    assert not progress_after([errors_of(5e-6), *astray]).has_passed_its_best()


def test_a_run_stalls_where_its_steps_promise_nothing():
    stuck = [errors_of(1.0, violation=1.0)] * 10
    assert progress_after(stuck, promised=1e-3).has_stalled() and not progress_after(stuck).has_stalled()


def test_a_run_creeps_if_its_error_hardly_falls():
    assert progress_after(errors_of(0.99**k) for k in range(WINDOW + 1)).is_creeping()
    assert not progress_after(errors_of(0.9**k) for k in range(2 * WINDOW)).is_creeping()


def test_another_scaling_does_not_hide_that_a_run_creeps():
    earlier, progress = progress_after([errors_of(1.0)] * (WINDOW + 1)), progress_after([])
    progress.continue_window(earlier.in_window, errors_of(1e-3))
    progress.record(errors_of(1e-3), 0.0, FULL_STEP, 1.0)
    assert progress.is_creeping()


def test_asking_changes_nothing():
    progress = progress_after([errors_of(5e-7)] * 2, acceptable_iter=3)
    for _ in range(2 * WINDOW):
        questions = (progress.has_converged, progress.has_stalled, progress.is_creeping, progress.is_going_nowhere)
        assert not any(question() for question in questions)
    progress.record(errors_of(5e-7), 0.0, FULL_STEP, 1.0)
    assert progress.has_converged()


@pytest.mark.parametrize(
    ("objective", "is_sustained"), [(lambda k: -(2.0**k), True), (lambda k: -1.0 * k, True), (lambda k: 0.5**k, False)]
)
def test_only_an_unbounded_objective_keeps_falling(objective, is_sustained):
    fall = Fall()
    fall.reset(objective(0))
    for k in range(40):
        fall.record(objective(k))
    assert fall.is_sustained(objective(39)) == is_sustained


@pytest.mark.parametrize(
    ("evidence", "status", "conclusive"),
    [
        (Evidence(), Status.STALLED, False),
        (Evidence(has_conflict=True), Status.INFEASIBLE, True),
        (Evidence(least_violations=[1.0]), Status.STALLED, False),
        (Evidence(least_violations=[1.0, 1.0]), Status.INFEASIBLE, True),
        (Evidence(least_violations=[1.0], stalled_violations=[1.001]), Status.INFEASIBLE, False),
        (Evidence(least_violations=[1.0], stalled_violations=[2.0]), Status.STALLED, False),
        (Evidence(stalled_violations=[1.0, 1.0]), Status.STALLED, False),
        (Evidence(stalled_violations=[math.inf, math.inf]), Status.STALLED, False),
        (Evidence(least_violations=[1.0, 2.0]), Status.INFEASIBLE, False),
        (Evidence(least_violations=[1.0, 1.0], looks_convex=False), Status.INFEASIBLE, False),
        (Evidence(least_violations=[1.0, 1.0, 1.0], looks_convex=False), Status.INFEASIBLE, True),
        (Evidence(least_violations=[1.0, 1.0], has_feasible_point=True), Status.STALLED, False),
        (Evidence(has_ray=True), Status.STALLED, False),
        (Evidence(has_ray=True, has_feasible_point=True), Status.DIVERGING, True),
        (Evidence(escapes=1, has_feasible_point=True), Status.STALLED, False),
        (Evidence(escapes=2, has_feasible_point=True), Status.DIVERGING, True),
    ],
)
def test_a_verdict_needs_a_certificate_or_several_starts(evidence, status, conclusive):
    assert (failure_status(evidence), is_conclusive(evidence)) == (status, conclusive)


@pytest.mark.parametrize(
    ("ending", "best", "claim"),
    [
        (Status.STALLED, errors_of(1e-9), Status.SOLVED),
        (Status.STALLED, errors_of(1e-9, users_gradient=1e-4), Status.ACCEPTABLE),
        (Status.STALLED, errors_of(1e-9, users_gradient=1.0), Status.STALLED),
        (Status.ACCEPTABLE, errors_of(1e-9, users_gradient=1.0), Status.ACCEPTABLE),
        (Status.STALLED, errors_of(1e-7), Status.ACCEPTABLE),
        (Status.STALLED, errors_of(math.inf), Status.STALLED),
        (Status.ITERATION_LIMIT, errors_of(1e-7), Status.ITERATION_LIMIT),
        (Status.TIME_LIMIT, None, Status.TIME_LIMIT),
    ],
)
def test_what_is_claimed_for_the_best_point(ending, best, claim):
    assert final_status(ending, best, Settings()) is claim


@pytest.mark.parametrize(("violation", "starts", "counts"), [(1e-7, 1, True), (1e-7, 2, False), (1e-9, 2, True)])
def test_rows_that_only_nearly_hold_do_not_outweigh_several_starts(violation, starts, counts):
    errors = errors_of(violation, violation=violation)
    assert counts_as_feasible(errors, Evidence(clear_violations=starts), Settings()) == counts
