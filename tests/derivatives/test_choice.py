"""Which evaluation a model gets, and that a solve does not depend on it."""

import casadi as ca
import numpy as np
import pytest
from helpers import QUIET, flat, hs71, ipopt, ppd, solve
from reference import by_pattern

import casppd
from casppd.derivatives import choice
from casppd.derivatives.running import chain, program


def pendulum(kind=ca.MX, stages=60):
    X, U, p = kind.sym("X", 2, stages + 1), kind.sym("U", stages), kind.sym("p", 2)

    def rate(x, u):
        return ca.vertcat(x[1], u - p[1] * ca.sin(x[0]))

    rows = [X[:, 0] - ca.vertcat(p[0], 0)]
    for k in range(stages):
        rows.append(X[:, k + 1] - X[:, k] - 0.1 * rate(X[:, k] + 0.05 * rate(X[:, k], U[k]), U[k]))
    nlp = {"x": ca.veccat(X, U), "p": p, "f": ca.sumsqr(X) + ca.sumsqr(U), "g": ca.vertcat(*rows, p[1] * U + p[0])}
    limit = np.r_[np.zeros(2 * stages + 2), np.ones(stages)]
    return nlp, {"p": [0.8, 2.0], "lbg": -limit, "ubg": limit}


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@pytest.mark.parametrize("evaluation", ["auto", "patterns", "casadi"])
def test_every_evaluation_gives_ipopts_result(kind, evaluation):
    nlp, arguments = pendulum(kind)
    result, stats = solve(nlp, arguments, evaluation=evaluation, tol=1e-10)
    assert stats["evaluation"].startswith("casadi" if evaluation == "casadi" else "patterns")
    for name, value in ipopt(nlp)(**arguments).items():
        assert np.allclose(result[name], flat(value), atol=1e-5), name


def test_small_models_and_own_derivatives_stay_with_casadi(capsys):
    nlp, arguments = hs71()
    assert "small" in solve(nlp, arguments, print_level=5)[1]["evaluation"]
    assert "Evaluation by casadi" in capsys.readouterr().out
    nlp, arguments = pendulum()
    solver = casppd.nlpsol("S", "ppd", nlp, QUIET | {"jac_g": ipopt(nlp).get_function("nlp_jac_g")})
    solver(**arguments)
    assert solver.stats()["success"] and "jac_g" in solver.stats()["evaluation"]


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@pytest.mark.machine_code
def test_a_small_model_with_a_dense_hessian_gets_patterns(kind):
    """CasADi would take seconds to differentiate it."""
    x = kind.sym("x", 200)
    _, stats = solve({"x": x, "f": ca.sum1(x), "g": ca.norm_2(x)}, {"x0": 0.1, "ubg": 1})
    assert stats["evaluation"].startswith("patterns")
    assert stats["iterations"]["obj"][-1] == pytest.approx(-(200**0.5))
    assert "small" in solve({"x": x, "f": ca.sum1(ca.cosh(x))}, {})[1]["evaluation"]


def test_expand_is_a_hint():
    nlp, arguments = pendulum()
    for evaluation, chosen in (("auto", "patterns"), ("casadi", "casadi, on SX")):
        solver = casppd.nlpsol("S", "ppd", nlp, QUIET | {"expand": True, "ppd.evaluation": evaluation})
        solver(**arguments)
        assert solver.stats()["evaluation"].startswith(chosen)


def test_constants_are_data():
    x, weights = ca.SX.sym("x", 300), np.random.default_rng(0).uniform(3, 4, (3, 299))
    g = weights[0] * ca.sin(weights[1] * x[1:] * x[:-1] + weights[2])
    assert by_pattern({"x": x, "g": g}).description == "patterns: 1 for 299 pieces"


def test_an_internal_error_falls_back_with_a_warning(monkeypatch):
    monkeypatch.setattr(choice, "decompose", lambda *_: [][0])
    with pytest.warns(choice.PatternWarning, match="IndexError"):
        _, stats = solve(*pendulum())
    assert stats["success"] and "internal error" in stats["evaluation"]


def test_a_free_symbol_is_named_without_a_warning():
    nlp, _ = pendulum()
    with pytest.raises(RuntimeError, match="stray"):
        ppd(nlp | {"f": nlp["f"] * ca.MX.sym("stray")})


@pytest.mark.machine_code
def test_threads_give_the_same_bits(monkeypatch):
    monkeypatch.setattr(program, "LEAST_SHARED_WORK", 1)
    shared = []
    compute = program.Program._compute_on_threads
    monkeypatch.setattr(program.Program, "_compute_on_threads", lambda *given: shared.append(compute(*given)))
    nlp, arguments = pendulum(stages=400)
    alone, together = (solve(nlp, arguments, threads=count)[0] for count in (1, 3))
    assert shared and all(np.array_equal(alone[name], together[name]) for name in alone)


def squared_sum(n):
    x = ca.MX.sym("x", n)
    return {"x": x, "f": ca.sum1(x) ** 2 + ca.sumsqr(x - 1)}


@pytest.mark.machine_code
def test_dense_hessian():
    result, stats = solve(squared_sum(600), {})
    assert np.allclose(result["x"], 1 / 601) and stats["hessian_approximation"] == "exact"


@pytest.mark.machine_code
def test_too_dense_a_hessian_is_replaced_with_its_cause(monkeypatch):
    monkeypatch.setattr(chain, "DENSE_ALLOWANCE", 1000)
    with pytest.warns(UserWarning, match="too dense"):
        result, stats = solve(squared_sum(2000), {})
    assert np.allclose(result["x"], 1 / 2001) and stats["hessian_approximation"] == "limited-memory"


def test_a_convex_qp_in_matrices_is_recognised():
    random, x = np.random.default_rng(0), ca.MX.sym("x", 40)
    matrix, data = random.standard_normal((60, 40)), random.standard_normal(60)
    result, stats = solve({"x": x, "f": ca.sumsqr(matrix @ x - data)}, {})
    assert stats["iter_count"] == 1 and np.allclose(result["x"], np.linalg.lstsq(matrix, data, rcond=None)[0])


def test_diagnosis_names_the_row_and_its_line():
    opti = casppd.Opti()
    x = opti.variable(400)
    opti.subject_to(ca.sin(x[1:]) * x[:-1] <= 3)
    opti.subject_to(ca.log(-1 - x[7] ** 2) <= 0)
    opti.solver("ppd", {}, {"print_level": 0})
    with pytest.raises(RuntimeError, match=r"g\[399\]: constraint at .*test_choice.py"):
        opti.solve()
    assert opti.stats()["evaluation"].startswith("patterns") and opti.stats()["diagnosis"]["variables"] == [7]
