"""Every scalar operation of CasADi, and seeded random graphs."""

import itertools

import casadi as ca
import numpy as np
import pytest
import scipy.special
from reference import assert_as_casadi, by_pattern, ours

from casppd.derivatives.patterns import search
from casppd.derivatives.reading import instructions, tape
from casppd.derivatives.scalar import operations

SPECIAL = [0.0, -0.0, 1.0, -1.0, 0.3, -0.6, 2.5, -3.0, 1e-9, 0.999999, np.inf, -np.inf, np.nan]


def scalar_operations():
    """As CasADi itself lists them, so that a new one is noticed."""
    codes = {name: getattr(ca, name) for name in dir(ca) if name.startswith("OP_")}
    scalar = {name: code for name, code in codes.items() if code <= ca.OP_ATAN2 or code in operations.FROM_CASADI}
    assert len(scalar) >= 49
    return scalar


@pytest.mark.parametrize("name", scalar_operations())
def test_operation_at_ordinary_and_special_values(name):
    code, pairs = getattr(ca, name), np.array(list(itertools.product(SPECIAL, repeat=2)))
    x = ca.SX.sym("x", 2, len(pairs))
    is_binary = operations.FROM_CASADI[code] in operations.BINARY
    g = ca.SX.binary(code, x[0, :], x[1, :]) if is_binary else ca.SX.unary(code, x[0, :])
    nlp = {"x": ca.vec(x), "g": g.T}
    tolerance = 1e-4 if name == "OP_ERFINV" else 1e-9  # CasADi's is an approximation
    if "POW" in name:  # at the base zero CasADi's derivatives are wrong; test_powers.py has the right ones
        assert_as_casadi(nlp, pairs.ravel(), only=["g"], tolerance=tolerance)
        pairs[pairs[:, 0] == 0, 0] = 1.0
    assert_as_casadi(nlp, pairs.ravel(), only=["g", "jacobian", "hessian"], tolerance=tolerance)
    point = np.linspace(0.1, 0.9, x.numel()) + (name == "OP_ACOSH")
    assert_as_casadi(nlp, point, tolerance=tolerance)


def test_inverse_error_function_is_exact():
    x, point = ca.SX.sym("x", 7), np.array([-1 + 1e-15, -0.7, -1e-200, 1e-9, 0.4, 0.6, 1 - 1e-9])
    found = ours(by_pattern({"x": x, "g": ca.erfinv(x)}), point, [], np.ones(7))["g"]
    np.testing.assert_allclose(found, scipy.special.erfinv(point), 1e-14)


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_nan_in_the_unused_branch_stays_there(kind):
    x = kind.sym("x", 40)
    g = ca.if_else(x > 0, ca.sqrt(x) * ca.log(x), x**2) * ca.cos(x[::-1])
    functions = assert_as_casadi({"x": x, "f": ca.sumsqr(g), "g": g}, np.linspace(-2, 2, 40), only=["f", "g"])
    assert np.isfinite(functions.hessian).all() and np.isfinite(functions.jacobian).all()
    y = ca.SX.sym("y", 40)
    g = ca.Function("g", [x], [g])(y)
    assert_as_casadi({"x": y, "f": ca.sumsqr(g), "g": g}, np.linspace(-2, 2, 40))


def test_nan_in_the_unused_branch_of_a_long_chain():
    x = ca.SX.sym("x", 60)
    state = x[0]
    for k in range(1, 60):
        inner = ca.sin(state) * x[k] + ca.cos(x[k] * state) * state - 0.5
        state = ca.if_else(inner > 0, ca.sqrt(inner) * ca.log(inner), inner**2) + 0.1 * ca.sin(inner)
    functions = assert_as_casadi({"x": x, "f": state})
    assert np.isfinite(functions.hessian).all()


def test_an_unknown_operation_is_left_to_casadi(monkeypatch):
    known = tape._OURS.copy()
    known[ca.OP_HYPOT] = operations.UNKNOWN
    monkeypatch.setattr(tape, "_OURS", known)
    x = ca.SX.sym("x", 30)
    functions = assert_as_casadi({"x": x, "f": ca.sumsqr(x), "g": ca.sin(ca.hypot(x[1:] ** 2, x[:-1]))})
    assert "CasADi evaluates hypot" in functions.description


def test_instructions_are_copied_and_equal_the_documented_ones():
    x = ca.SX.sym("x", 20)
    function = tape.readable("f", [x], [ca.sin(x) * np.linspace(-1, 2, 20) / x[::-1]])
    count = function.n_instructions()
    copied = instructions._copied(function, count, instructions._vector_offset())
    assert copied.tolist() == [instructions._record(function, k) for k in range(count)]


@pytest.mark.parametrize("offset", [None, 8])
def test_an_unknown_layout_is_not_trusted(monkeypatch, offset):
    monkeypatch.setattr(instructions, "_vector_offset", lambda: offset)
    x = ca.SX.sym("x", 20)
    assert_as_casadi({"x": x, "g": ca.sin(x) * x[::-1]})


UNARY = [ca.sin, ca.cos, ca.tanh, ca.atan, ca.fabs, lambda a: ca.sin(a) ** 2, lambda a: -a, lambda a: 0.37 * a]
BINARY = [ca.plus, ca.minus, ca.fmax, lambda a, b: ca.sin(a * b), lambda a, b: a / (2 + ca.cos(b))]


def random_stage(random, width):
    steps = [(random.integers(len(UNARY) + len(BINARY)), random.random(2)) for _ in range(random.integers(3, 30))]

    def stage(inputs):
        pool = list(inputs)
        for choice, (first, second) in steps:
            a, b = pool[int(first * len(pool))], pool[int(second**0.3 * len(pool))]
            pool.append(UNARY[choice](b) if choice < len(UNARY) else BINARY[choice - len(UNARY)](a, b + 0.01))
        return pool[-width:]

    return stage


@pytest.mark.parametrize("seed", range(60))
def test_random_graph(seed, monkeypatch):
    """Stages that are independent, share hubs, overlap or form a chain; then sums of them under further functions."""
    random = np.random.default_rng(seed)
    if seed % 3 == 0:
        monkeypatch.setattr(search, "RECUT_COST", 0.0)
    kind, stages = (ca.SX, ca.MX)[seed % 2], int(random.integers(2, 40))
    x, p, stage = kind.sym("x", 2 * stages + 3), kind.sym("p", 3), random_stage(random, 3)
    hubs = [x[-1] / 7, p[0], *random_stage(random, 1)([p[0], p[1]]), *random_stage(random, 1)([x[-1], x[-2], p[2]])]
    if seed % 5 < 2:
        symbols = ca.SX.sym("s", 6)
        function = ca.Function("stage", [symbols], [ca.vertcat(*stage(ca.vertsplit(symbols)))])

        def stage(inputs):
            return ca.vertsplit(function(ca.vertcat(*inputs)))

    results, shape, hub = [], random.integers(3), hubs[random.integers(len(hubs))]
    for k in range(stages):
        carried = results[-1] if shape == 1 and k else x[2 * k + 2]
        results += stage([x[2 * k], x[2 * k + 1], carried, hub, kind(random.random()), hubs[2]])
    if shape == 2:
        results = [ca.sin(a * b) for a, b in zip(results, results[3:], strict=False)]
    results = ca.vertcat(*results)
    total = ca.sum1(results)
    rows = [results[::2] * p[1] - 3 * results[0], x[0] + 2, p[0] * x[1], results[-3:] / (1 + total**2), kind(4)]
    assert_as_casadi({"x": x, "p": p, "f": hub * ca.sumsqr(results) + ca.cos(total / 9), "g": ca.vertcat(*rows)})
