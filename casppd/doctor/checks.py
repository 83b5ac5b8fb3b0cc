"""Small solves with known answers, which between them run the kinds of kernel that there are."""

import math
import tempfile
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from casppd import control
from casppd.ampl.reading import read_nl
from casppd.derivatives.scalar import operations as ops
from casppd.frontend.nlpsol import nlpsol

ACCURACY = 1e-5
DENSE_SIZE, COPIES = 70, 19  # beyond a small front; more than fill two vectors of lanes
# x0 + 0.25, from a guess that Python has to round.
NL_FILE = "g3 1 1 0\n1 0 1\n0 1\n0 0\n0 1\n0 0\n0 0\n0 0\n0 0\n0 0 0\nO0 0\no0\nv0\nn0.25\nx1\n0 -3e-2\nb\n3\n"


def _expect(what: str, found: Any, right: Any) -> None:
    if not np.allclose(np.ravel(found), right, rtol=ACCURACY, atol=ACCURACY):
        raise ArithmeticError(f"{what} came out as {np.ravel(found)[:4]}, and not {np.ravel(right)[:4]}")


def _solve(nlp: dict[str, Any], arguments: dict[str, Any], **options: Any) -> Any:
    solver = nlpsol("check", "ppd", nlp, {"ppd": {"print_level": 0, "option_file_name": ""} | options})
    x = solver(**arguments)["x"].full().ravel()
    return x if solver.stats()["success"] else x * np.nan


def _redundant_circle() -> None:
    x = ca.SX.sym("x", 2)
    nlp = {"x": x, "f": 3 * x[0] + 4 * x[1] - x[0] ** 2, "g": ca.vertcat(ca.sumsqr(x) - 25, 2 * ca.sumsqr(x) - 50)}
    arguments = {"x0": -1, "lbx": [-3, -np.inf], "lbg": 0, "ubg": 0}
    for options in ({}, {"method": "paper"}, {"hessian_approximation": "limited-memory"}):
        _expect(f"a point on a circle, with the options {options},", _solve(nlp, arguments, **options), [-3, -4])


def _dense_least_squares() -> None:
    """The identity plus a matrix of ones, which has a known inverse."""
    x, right = ca.MX.sym("x", DENSE_SIZE), np.arange(DENSE_SIZE) / DENSE_SIZE
    nlp = {"x": x, "f": (ca.sumsqr(x) + ca.sum1(x) ** 2) / 2 - ca.dot(right, x)}
    _expect("a dense quadratic's minimum", _solve(nlp, {}, evaluation="casadi"), right - right.sum() / (DENSE_SIZE + 1))


def _inverse_functions() -> None:
    pairs: Any = [(ca.exp, np.log), (ca.log, np.exp), (ca.sin, np.arcsin), (ca.cos, np.arccos), (ca.tanh, np.arctanh)]
    pairs += [(ca.sqrt, np.square), (ca.atan, np.tan), (lambda x: x**1.5, lambda y: y ** (1 / 1.5))]
    x, values = ca.SX.sym("x", COPIES, len(pairs)), np.linspace(0.3, 0.8, COPIES)
    rows = ca.vertcat(*(function(x[:, k]) - values for k, (function, _) in enumerate(pairs)))
    found = _solve({"x": ca.vec(x), "g": rows}, {"x0": 0.7, "lbg": 0, "ubg": 0}, evaluation="patterns", threads=2)
    _expect("the roots of elementary functions", found, np.concatenate([inverse(values) for _, inverse in pairs]))


def _library_functions() -> None:
    found = [ops.compute(op, 0.75, 0.5) for op in (ops.ERF, ops.ATAN2, ops.HYPOT, ops.REMAINDER, ops.FMOD, ops.FLOOR)]
    _expect("the C library's functions", found, [math.erf(0.75), math.atan(1.5), math.sqrt(0.8125), -0.25, 0.25, 0])


def _reading() -> None:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "check.nl").write_text(NL_FILE)
        model = read_nl(Path(folder, "check.nl"))
    _expect("the numbers of a .nl file", [model.graph.value.sum(), *model.arguments["x0"]], [0.25, -0.03])


def _controller() -> None:
    """The second state is a full turn from the first, and the cost is periodic."""
    ocp = control.Problem()
    angle, speed = ocp.state("angle"), ocp.control("speed")
    ocp.set_der(angle, speed)
    ocp.minimize(ocp.integral(speed**2) - ocp.final(ca.cos(angle)))
    controller = ocp.controller(control.Shooting(2))
    _expect("the moves of a controller", [controller.step([turns * 2 * math.pi]) for turns in range(2)], [0, 0])


def check_solves() -> None:
    """Raises if an answer is wrong."""
    solves = (_redundant_circle, _dense_least_squares, _inverse_functions, _controller)
    for check in (_library_functions, _reading, *solves):
        check()
