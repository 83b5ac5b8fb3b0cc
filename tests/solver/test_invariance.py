"""However a problem is written, its verdict and its answer stay the same, and its iterations nearly so."""

import functools
from typing import NamedTuple

import casadi as ca
import numpy as np
import pytest
from helpers import flat, solve

N, M, COPIES = 6, 4, 30
STATUS = {"solvable": "Solve_Succeeded", "infeasible": "Infeasible_Problem_Detected", "unbounded": "Diverging_Iterates"}


class Problem(NamedTuple):
    model: ca.Function  # f and g of x
    arguments: dict
    back: object = np.asarray  # takes an answer to the first way of writing it


def convex_problem(seed, kind):
    """Its optimality conditions hold at the point that is returned with it, unless `kind` spoils them."""
    random, x = np.random.default_rng(seed), ca.SX.sym("x", N)
    best = random.uniform(-2, 2, N)
    step = x - best
    slopes = random.normal(size=(M, N))
    slopes[:, -1] = 0  # the last variable is in the objective alone
    # An equality, an active and an inactive curved inequality, and an active linear one.
    g = slopes @ step + ca.DM([0, 0.3, 0.1, 0]) * ca.sumsqr(step[:3])
    lbg, ubg = np.array([0, -np.inf, -np.inf, 0]), np.array([0, 0, 2, np.inf])
    lbx, ubx = np.r_[best[0], best[1] - 3, np.full(N - 2, -np.inf)], np.r_[np.inf, best[1] + 2, np.full(N - 2, np.inf)]
    pull = slopes.T @ [-0.7, 1.2, 0, -0.5] - 0.8 * np.eye(N)[0]
    f = ca.sum1(ca.cosh(step[:-1])) - ca.dot(pull, step) + (-step[-1] if kind == "unbounded" else step[-1] ** 2)
    if kind == "infeasible":
        g, lbg, ubg = ca.vertcat(g, g[0] - g[3]), np.r_[lbg, 1], np.r_[ubg, np.inf]
    guess = np.where(random.random(N) < 0.5, 0, best + random.normal(size=N))
    arguments = {"x0": guess, "lbx": lbx, "ubx": ubx, "lbg": lbg, "ubg": ubg}
    return Problem(ca.Function("model", [x], [f, g]), arguments), best


def composed(problem, inputs=lambda x: x, outputs=lambda f, g: (f, g)):
    x = ca.SX.sym("x", N)
    return ca.Function("model", [x], list(outputs(*problem.model(inputs(x)))))


def changed(arguments, names, change):
    return arguments | {name: change(arguments[name]) for name in names.split()}


def constant_in_f(problem, random):
    constant = random.choice([-1, 1]) * 10 ** random.uniform(3, 9)
    return problem._replace(model=composed(problem, outputs=lambda f, g: (f + constant, g)))


def constants_in_rows(problem, random):
    constants = 10 ** random.uniform(2, 6, len(problem.arguments["lbg"]))
    model = composed(problem, outputs=lambda f, g: (f, g + constants))
    return Problem(model, changed(problem.arguments, "lbg ubg", lambda side: side + constants))


def another_origin(problem, random):
    origin = random.choice([-1, 1], N) * 10 ** random.uniform(2, 6, N)
    arguments = changed(problem.arguments, "x0 lbx ubx", lambda value: value + origin)
    return Problem(composed(problem, inputs=lambda x: x - origin), arguments, lambda x: x - origin)


def other_units(problem, random):
    """A variable whose guess is zero keeps its unit, since nothing tells its size."""
    of_x = np.where(problem.arguments["x0"] == 0, 1, 10 ** random.uniform(-5, 5, N))
    of_g, of_f = 10 ** random.uniform(-5, 5, len(problem.arguments["lbg"])), 10 ** random.uniform(-5, 5)
    model = composed(problem, lambda x: x / of_x, lambda f, g: (of_f * f, of_g * g))
    arguments = changed(problem.arguments, "x0 lbx ubx", lambda value: value * of_x)
    return Problem(model, changed(arguments, "lbg ubg", lambda side: side * of_g), lambda x: x / of_x)


def noise_for_zero(problem, random):
    noise = random.choice([-1, 1], N) * 10 ** random.uniform(-30, -9, N)
    return problem._replace(arguments=changed(problem.arguments, "x0", lambda x0: np.where(x0 == 0, noise, x0)))


def far_bounds_for_none(problem, random):
    far = 10 ** random.uniform(8, 18)
    return problem._replace(arguments=changed(problem.arguments, "lbx ubx lbg ubg", lambda at: at.clip(-far, far)))


def repeated_rows(problem, random):
    rows = [*range(len(problem.arguments["lbg"])), *random.integers(M, size=5).tolist()]
    model = composed(problem, outputs=lambda f, g: (f, g[rows]))
    return Problem(model, changed(problem.arguments, "lbg ubg", lambda side: side[rows]))


def copies(problem, random):
    x = ca.SX.sym("x", N * COPIES)
    f, g = problem.model.map(COPIES)(x.reshape((N, COPIES)))
    arguments = {name: np.tile(value, COPIES) for name, value in problem.arguments.items()}
    return Problem(ca.Function("model", [x], [ca.sum2(f), ca.vec(g)]), arguments, lambda x: x.reshape(COPIES, N))


def outcome(problem):
    x = ca.SX.sym("x", problem.model.size1_in(0))
    f, g = problem.model(x)
    result, stats = solve({"x": x, "f": f, "g": g}, problem.arguments)
    return problem.back(flat(result["x"])), stats


@functools.cache
def plain_iterations(seed, kind):
    return outcome(convex_problem(seed, kind)[0])[1]["iter_count"]


REWRITINGS = [
    constant_in_f, constants_in_rows, another_origin, other_units, noise_for_zero, far_bounds_for_none, repeated_rows,
    copies,
]  # fmt: skip


@pytest.mark.machine_code
@pytest.mark.parametrize("rewrite", REWRITINGS)
@pytest.mark.parametrize("seed", range(8))
def test_the_answer_and_the_iterations_stay(seed, rewrite):
    problem, best = convex_problem(seed, "solvable")
    found, stats = outcome(rewrite(problem, np.random.default_rng([seed, 1])))
    assert stats["return_status"] == STATUS["solvable"]
    assert np.abs(found - best).max() < 1e-5
    assert stats["iter_count"] <= 1.5 * plain_iterations(seed, "solvable") + 3


@pytest.mark.machine_code
@pytest.mark.parametrize("rewrite", REWRITINGS)
@pytest.mark.parametrize("kind", ["infeasible", "unbounded"])
@pytest.mark.parametrize("seed", range(3))
def test_the_verdict_stays(seed, kind, rewrite):
    _, stats = outcome(rewrite(convex_problem(seed, kind)[0], np.random.default_rng([seed, 1])))
    if kind == "unbounded" and rewrite is far_bounds_for_none:
        assert stats["return_status"] != STATUS["unbounded"]  # now there is a bound in the way
    else:
        assert stats["return_status"] == STATUS[kind]
