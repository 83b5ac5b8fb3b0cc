"""Pickling, and many solves."""

import itertools
import os
import pickle
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest
from helpers import QUIET, ROOT, flat, ppd

import casppd
from casppd.frontend import many


def projection(**own):
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p", 2)
    return ppd({"x": x, "p": p, "f": ca.sumsqr(x - p), "g": ca.sumsqr(x)}, **own)


def test_pickle_keeps_problem_and_options():
    solver = projection(omega=0.1, rho=0.5, S=np.diag([1.0, 2.0]))
    restored = pickle.loads(pickle.dumps(solver))
    np.testing.assert_array_equal(flat(restored(p=[3, 4], ubg=1)["x"]), flat(solver(p=[3, 4], ubg=1)["x"]))


def test_format_version_1_still_opens():
    """The file holds  min |x - p|^2 + x'Sx / 2  with S = diag(2, 6), and its own hess_lag, from CasADi 3.7.0."""
    solver = pickle.loads((ROOT / "tests" / "data" / "solver-format-1.pickle").read_bytes())
    np.testing.assert_allclose(flat(solver(p=[4, 4])["x"]), [2, 1])


def test_later_format_is_refused_clearly():
    load, (state,) = projection().__reduce__()
    with pytest.raises(pickle.UnpicklingError, match="format version 99"):
        load(state | {"version": 99})


def test_functions_that_casadi_cannot_read_are_refused_clearly():
    load, (state,) = projection().__reduce__()
    with pytest.raises(pickle.UnpicklingError, match="at least as new"):
        load(state | {"nlp": "aa" + state["nlp"]})


def test_callback_cannot_be_pickled():
    class Square(ca.Callback):
        def eval(self, inputs):
            return [inputs[0] ** 2]

    square, x = Square(), ca.MX.sym("x")
    square.construct("square", {"enable_fd": True})
    with pytest.raises(pickle.PicklingError, match="Python Callback"):
        pickle.dumps(casppd.nlpsol("S", "ppd", {"x": x, "f": square(x)}, QUIET))


class Fatal:
    """Ends the worker that receives it."""

    def __reduce__(self):
        return os._exit, (1,)


def check_sweep(executor, trouble=None, status="Invalid_Problem_Definition"):
    angles = np.linspace(0, 3, 7)
    jobs = [{"p": [2 * np.cos(angle), 2 * np.sin(angle)], "ubg": 1} for angle in angles]
    jobs[2], jobs[4] = trouble or {"p": [1, 2, 3]}, {"ubg": -1}
    results = casppd.solve_many(projection(), jobs, executor)
    assert [results[k]["stats"]["return_status"] for k in (2, 4)] == [status, "Infeasible_Problem_Detected"]
    for k in (0, 1, 3, 5, 6):
        np.testing.assert_allclose(flat(results[k]["x"]), [np.cos(angles[k]), np.sin(angles[k])], atol=1e-7)


def test_local_processes_with_a_progress_bar(capsys):
    check_sweep(None)
    assert "7/7" in capsys.readouterr().err


def test_worker_that_dies_loses_one_solve():
    check_sweep(None, {"p": Fatal()}, "Internal_Error")


def test_any_executor():
    with ThreadPoolExecutor(3) as pool:
        check_sweep(pool)


@pytest.mark.integration
def test_dask_cluster():
    from distributed import Client, LocalCluster

    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        check_sweep(client.get_executor())


def test_a_dead_worker_costs_few_pools(monkeypatch):
    pools = []

    def run(pool, stored, jobs, finish):
        pools.append(list(jobs))
        for position in itertools.takewhile(lambda position: position != 3, jobs):
            finish(position, {})
        return {position: RuntimeError() for position in jobs if 3 in jobs and position >= 3}

    monkeypatch.setattr(many, "_run", run)
    monkeypatch.setattr(many, "usable_cores", lambda: 2)
    finished = []
    guilty = many._run_locally(b"", 1, dict.fromkeys(range(50), {}), lambda position, _: finished.append(position))
    assert list(guilty) == [3] and sorted([*finished, 3]) == list(range(50)) and len(pools) == 4


@pytest.mark.parametrize(("threads", "workers"), [(1, 8), (4, 2), (16, 1)])
def test_workers_and_their_threads_do_not_exceed_the_cores(threads, workers, monkeypatch):
    sizes = []
    monkeypatch.setattr(many, "usable_cores", lambda: 8)
    monkeypatch.setattr(many, "ProcessPoolExecutor", lambda size: sizes.append(size) or ThreadPoolExecutor(1))
    results = casppd.solve_many(projection(threads=threads), [{"p": [3, 4], "ubg": 1}] * 10, progress=False)
    assert sizes == [workers] and all(each["stats"]["success"] for each in results)
