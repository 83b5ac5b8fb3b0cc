"""cyipopt's interface, on problem 71 of Hock and Schittkowski, whose solution and multipliers are published."""

import sys

import numpy as np
import pytest
import scipy.optimize

from casppd import cyipopt
from casppd.cli import main

BEST = [1.0, 4.74299964, 3.82114998, 1.37940829]
GUESS = [1, 5, 5, 1]


class Hs71(cyipopt.Problem):
    def __init__(self, **replaced):
        vars(self).update(replaced)
        super().__init__(4, 2, lb=[1] * 4, ub=[5] * 4, cl=[25, 40], cu=[2e19, 40])
        self.add_option(b"print_level", 0)

    def objective(self, x):
        return x[0] * x[3] * x[:3].sum() + x[2]

    def gradient(self, x):
        return x[0] * x[3] * np.array([1, 1, 1, 0]) + x[:3].sum() * np.array([x[3], 0, 0, x[0]]) + [0, 0, 1, 0]

    def constraints(self, x):
        return x.prod(), x @ x

    def jacobian(self, x):
        return np.array([x.prod() / x, 2 * x])

    def hessian(self, x, lam, weight):
        own = np.zeros((4, 4))
        own[:, 0] = 2 * x[3], x[3], x[3], x[0] + x[:3].sum()
        own[3, 1:3] = x[0]
        product = x.prod() / np.outer(x, x) * (1 - np.eye(4))
        return (weight * own + lam[0] * product + 2 * lam[1] * np.eye(4))[np.tril_indices(4)]


def in_halves(structure, values):
    """Each entry twice, and in the opposite order."""
    return (lambda: [np.tile(each.ravel(), 2)[::-1] for each in structure]), (
        lambda *given: np.tile(values(None, *given).ravel(), 2)[::-1] / 2
    )


@pytest.mark.parametrize(
    "replaced",
    [
        {},
        {"hessian": None},
        dict(zip(("jacobianstructure", "jacobian"), in_halves(np.indices((2, 4)), Hs71.jacobian), strict=True)),
        dict(zip(("hessianstructure", "hessian"), in_halves(np.tril_indices(4), Hs71.hessian), strict=True)),
    ],
)
def test_solution_and_signs(replaced):
    x, info = Hs71(**replaced).solve(GUESS)
    assert info["status"] == 0 and info["obj_val"] == pytest.approx(17.0140173)
    assert [*x, *info["g"], *info["mult_g"]] == pytest.approx([*BEST, 25, 40, -0.55229366, 0.16146856], rel=1e-6)
    assert [*info["mult_x_L"], *info["mult_x_U"]] == pytest.approx([1.08787121, *[0] * 7], abs=1e-6)


def test_a_warm_start_ends_at_once_and_the_iterates_can_be_read():
    seen = []

    def intermediate(phase, number, objective, *rest):
        seen.append((problem.get_current_iterate(), problem.get_current_violations(), objective))
        assert len(rest) == 8

    problem = Hs71(intermediate=intermediate)
    x, info = problem.solve(GUESS)
    assert seen[0][1]["g_violation"][1] == pytest.approx(seen[0][0]["x"] @ seen[0][0]["x"] - 40)
    assert seen[-1][2] == info["obj_val"] and max(abs(each).max() for each in seen[-1][1].values()) < 1e-7
    seen.clear()
    problem.solve(x, info["mult_g"], info["mult_x_L"], info["mult_x_U"])
    assert len(seen) <= 2
    with pytest.raises(RuntimeError, match="during a call to solve"):
        problem.get_current_iterate()


def test_intermediate_can_stop_the_solve():
    assert Hs71(intermediate=lambda phase, number, *rest: number < 2).solve(GUESS)[1]["status"] == 5


@pytest.mark.parametrize("name", ["objective", "gradient", "constraints", "jacobian", "hessian", "intermediate"])
@pytest.mark.parametrize("error", [RuntimeError("KeyboardInterrupt"), ZeroDivisionError(), StopIteration()])
def test_an_exception_passes_through_and_the_problem_stays_usable(name, error):
    calls = []

    def failing_once(*given):
        calls.append(1)
        if len(calls) == 3:
            raise error
        return None if name == "intermediate" else getattr(Hs71, name)(None, *given)

    problem = Hs71(**{name: failing_once})
    with pytest.raises(type(error)) as caught:
        problem.solve(GUESS)
    assert caught.value is error and problem.solve(GUESS)[0] == pytest.approx(BEST)


def test_an_evaluation_error_only_shortens_a_step():
    def objective(x):
        if x[0] > 1.1:
            raise cyipopt.CyIpoptEvaluationError
        return Hs71.objective(None, x)

    assert Hs71(objective=objective).solve(GUESS)[0] == pytest.approx(BEST)


@pytest.mark.parametrize("name", ["objective", "gradient", "constraints"])
@pytest.mark.parametrize("result", [np.zeros(3), None, "text"])
def test_a_wrong_result_names_its_callback(name, result):
    with pytest.raises(ValueError, match=f"callback {name} returned"):
        Hs71(**{name: lambda x: result}).solve(GUESS)


@pytest.mark.parametrize(
    ("name", "result", "status"),
    [
        ("jacobian", np.zeros(9), -13),
        ("hessian", np.zeros(16), -13),
        ("jacobianstructure", ([2], [0]), -100),
        ("hessianstructure", np.triu_indices(4), -12),
    ],
)
def test_where_cyipopt_returns_a_status_the_callback_is_named_too(name, result, status):
    with pytest.warns(RuntimeWarning, match=f"callback {name} "):
        _, info = Hs71(**{name: lambda *given: result}).solve(GUESS)
    assert info["status"] == status and name.encode() in info["status_msg"]


def test_an_unknown_option_is_a_type_error():
    with pytest.raises(TypeError, match="Did you mean 'ppd.max_iter'"):
        Hs71().add_option("max_itr", 3)


def test_minimize_ipopt_takes_further_arguments():
    row = {
        "type": "ineq",
        "fun": lambda x, a, *, b: (a - b * x[0], [-b, 0]),
        "jac": True,
        "args": [1],
        "kwargs": {"b": 2},
    }
    result = cyipopt.minimize_ipopt(
        lambda x, a, *, b: (x[0] - a) ** 2 + (x[1] - b) ** 2, [0, 0], 3, {"b": 4}, constraints=row,
        bounds=[(None, None), (0, 1)], options={b"maxiter": 50},
    )  # fmt: skip
    assert result.success and result.status == 0 and result.x == pytest.approx([0.5, 1])
    assert [*result.info["mult_g"], result.info["mult_x_U"][1]] == pytest.approx([-2.5, 6], rel=1e-6)
    assert cyipopt.minimize_ipopt(scipy.optimize.rosen, [0, 0], bounds=[(1, 0)] * 2).status == -11


def test_minimize_ipopt_hands_a_named_method_to_scipy():
    result = cyipopt.minimize_ipopt(lambda x, *, a: (x[0] - a) ** 2, 0, kwargs={"a": 3}, method="nelder-mead")
    assert "final_simplex" in result and result.x == pytest.approx([3], abs=1e-3)


def test_casppd_run_provides_it(tmp_path, capsys, monkeypatch):
    for name in ("argv", "path"):
        monkeypatch.setattr(sys, name, getattr(sys, name).copy())
    script = "import cyipopt\nfrom cyipopt.exceptions import CyIpoptEvaluationError\nprint(cyipopt.Problem.__module__)"
    (tmp_path / "script.py").write_text(script)
    try:
        assert main(["run", str(tmp_path / "script.py")]) == 0
    finally:
        for name in ("cyipopt", "cyipopt.exceptions"):
            sys.modules.pop(name, None)
    assert capsys.readouterr() == ("casppd.callbacks.problem\n", "")
