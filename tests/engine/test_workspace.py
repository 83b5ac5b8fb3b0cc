"""A layout's workspace serves one solve after another, in compiled code, and leaves no trace of any in the next."""

import _thread
import sys
import threading
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from helpers import chained_rosenbrock, flat, hs71, model, ppd

import casppd
from casppd.bench.cases import make_case
from casppd.bench.plant import shifted_guess

MOST_PYTHON_CALLS = 25
PACKAGE = Path(casppd.__file__).parent


def lane_change():
    return model("shooting/lane_change")["problem"](20)


def linear_mpc():
    return model("qp/oscillating_masses")["problem"](6)


def saddle():
    x = ca.SX.sym("x", 3)
    nlp = {"x": x, "f": x[0] ** 2 - x[1] ** 2 + ca.cos(x[2]), "g": ca.vertcat(ca.sumsqr(x), 2 * ca.sumsqr(x))}
    return nlp, {"x0": 0.0, "lbx": -3, "ubx": 3, "lbg": [0, 0], "ubg": [4, 8]}


def everything(solver, arguments):
    outputs = {name: flat(value).tobytes() for name, value in solver(**arguments).items()}
    stats = solver.stats()
    counts = {name: value for name, value in stats.items() if name.endswith("_count") or name.startswith("n_call")}
    return outputs, stats["return_status"], counts, np.array(list(stats["iterations"].values())).tobytes()


def varied_calls(nlp, arguments):
    """Cold, warm, distant and infeasible ones, all with the same layout, and one with another."""
    cold, random = make_case(nlp, arguments).arguments, np.random.default_rng(0)
    found = {name: flat(value) for name, value in ppd(nlp)(**cold).items()}
    restart = cold | {"x0": found["x"], "lam_x0": found["lam_x"], "lam_g0": found["lam_g"]}
    return [
        cold,
        restart,
        restart | {"x0": found["x"] + 0.03 * random.standard_normal(len(found["x"]))},
        cold | {"lbg": cold["lbg"] + 1e3, "ubg": cold["ubg"] + 1e3},
        cold | {"x0": 1e3 * random.standard_normal(len(found["x"]))},
        cold | {"lbx": np.r_[-np.inf, cold["lbx"][1:]], "ubx": np.r_[np.inf, cold["ubx"][1:]]},
        cold | {"x0": found["x"]},
    ]


@pytest.mark.parametrize(
    "options", [{}, {"hessian_approximation": "limited-memory"}, {"method": "paper", "omega": 1e-6}], ids=str
)
@pytest.mark.parametrize("problem", [hs71, lane_change, linear_mpc, saddle])
@pytest.mark.machine_code
def test_a_used_workspace_gives_the_bits_of_a_fresh_one(problem, options):
    nlp, arguments = problem()
    options, calls = options | {"max_iter": 40}, varied_calls(nlp, arguments)
    fresh = [everything(ppd(nlp, **options), call) for call in calls]
    used = ppd(nlp, **options)
    for k in [*range(len(calls)), *reversed(range(len(calls)))]:
        assert everything(used, calls[k]) == fresh[k], k


def test_results_and_statistics_outlive_the_next_solve():
    opti = casppd.Opti()
    x, goal = opti.variable(), opti.parameter()
    opti.minimize(ca.cosh(x - goal))
    opti.solver("ppd", {}, {"print_level": 0})
    opti.set_value(goal, 3.0)
    first = opti.solve()
    opti.set_value(goal, 0.0)
    assert opti.solve().stats()["iter_count"] == 0
    assert first.value(x) == pytest.approx(3.0)
    assert first.stats()["iterations"]["obj"][0] == pytest.approx(np.cosh(3.0)) and first.stats()["iter_count"] > 2


def python_calls(solver, arguments):
    """Of casppd's own functions, without the wrappers that check types in the tests."""
    called = []

    def note(frame, event, _):
        path = Path(frame.f_code.co_filename)
        if event == "call" and PACKAGE in path.parents and path.parent.name != "compilation":
            called.append(frame.f_code.co_name)

    sys.setprofile(note)
    try:
        solver(**arguments)
    finally:
        sys.setprofile(None)
    return called


@pytest.mark.parametrize("convert", [np.array, ca.DM, np.ndarray.tolist], ids=["arrays", "DM", "lists"])
@pytest.mark.parametrize("problem", [hs71, lane_change, linear_mpc])
@pytest.mark.machine_code
def test_a_repeated_call_makes_few_python_calls_however_long_it_runs(problem, convert):
    nlp, arguments = problem()
    solver, iterations, counts = ppd(nlp), set(), set()
    for call in varied_calls(nlp, arguments)[:3]:
        call = {name: convert(value) for name, value in call.items() if len(value)}
        solver(**call)
        counts.add(len(python_calls(solver, call)))
        iterations.add(solver.stats()["iter_count"])
    assert len(iterations) > 1 and len(counts) == 1 and max(counts) <= MOST_PYTHON_CALLS


@pytest.mark.machine_code
def test_an_mpc_step_makes_few_python_calls():
    case = make_case(*lane_change())
    solver = ppd(case.expressions._asdict())
    guess = shifted_guess(case, {name: flat(value) for name, value in solver(**case.arguments).items()})
    step = case.arguments | guess | {"p": guess["x0"][:4] + [0.05, 0, -0.1, 0]}
    assert len(python_calls(solver, step)) <= MOST_PYTHON_CALLS and solver.stats()["iter_count"] > 0


@pytest.mark.machine_code
def test_another_thread_can_interrupt_a_silent_solve():
    """It needs both its turn and the signal's handler. Without either, the solve would end at its time limit."""
    nlp, arguments = chained_rosenbrock(20000)
    solver = ppd(nlp, max_iter=10**6, max_wall_time=60)
    restart = everything(solver, arguments | {"x0": 0.999})
    timer = threading.Timer(0.2, _thread.interrupt_main)
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        solver(**arguments)
    assert solver.stats()["return_status"] == "NonIpopt_Exception_Thrown"
    assert everything(solver, arguments | {"x0": 0.999}) == restart


@pytest.mark.machine_code
def test_a_time_limit_ends_a_repeated_silent_solve():
    nlp, arguments = chained_rosenbrock(20000)
    solver = ppd(nlp, max_iter=10**6, max_wall_time=0.3)
    for _ in range(2):
        result = solver(**arguments)
        assert solver.stats()["return_status"] == "Maximum_WallTime_Exceeded"
        assert float(result["f"]) <= 1.1 * 20000 * (0.9**2 + 1e3 * 0.09**2)
