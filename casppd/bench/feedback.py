"""A closed loop with an estimator, beside do-mpc with Ipopt on the same model and the same noise."""

import importlib.util
import runpy
from collections.abc import Callable
from pathlib import Path
from statistics import median
from time import perf_counter
from types import SimpleNamespace
from typing import Any

import casadi as ca
import numpy as np

from casppd import control
from casppd.bench.isolation import isolated
from casppd.bench.peers import IPOPT_SETTINGS, Row, solver_options
from casppd.bench.tables import layout

SECONDS = 120.0
Step = Callable[[int, float, float], float]  # from the sample's number, its measurement and the last power, to the next


def _ours(house: Any, _: str) -> Step:
    def problem(intervals: int) -> tuple[control.Problem, ca.MX, ca.MX]:
        ocp = control.Problem(final_time=intervals * house.PERIOD)
        x, power = ocp.state("x", 3, guess=house.PRIOR[0]), ocp.control("power", lower=0, upper=house.MOST_POWER)
        ocp.set_next(x, house.advance(x, power, ocp.parameter("outside", value=0)))
        return ocp, x, power

    ocp, x, power = problem(house.HORIZON)
    ocp.subject_to(x[0] >= house.COOLEST, penalty=house.DISCOMFORT)
    moves = house.MOVE_WEIGHT * house.PERIOD * ocp.der(power) ** 2
    ocp.minimize(ocp.integral(ocp.parameter("price", value=0) * power + moves))
    controller = ocp.controller(control.Shooting(house.HORIZON))
    ocp, x, _power = problem(house.WINDOW)
    estimator = ocp.estimator(
        control.Shooting(house.WINDOW), x[0], house.MEASUREMENT_NOISE, house.PROCESS_NOISE, house.PRIOR
    )

    def step(k: int, measurement: float, last: float) -> float:
        hours = house.PERIOD * (k + np.arange(house.HORIZON))
        estimate = estimator.step(measurement, last, outside=house.outside(hours[0] - house.PERIOD))
        return float(controller.step(estimate, outside=house.outside(hours), price=house.price(hours))[0])

    return step


def _do_mpc(house: Any, solver: str) -> Step:
    do_mpc = importlib.import_module("do_mpc")
    model, now = do_mpc.model.Model("discrete"), SimpleNamespace(k=0)
    x, power = model.set_variable("_x", "x", (3, 1)), model.set_variable("_u", "power")
    model.set_variable("_tvp", "price")
    model.set_rhs("x", house.advance(x, power, model.set_variable("_tvp", "outside")), process_noise=True)
    model.set_meas("air", x[0])
    model.set_meas("acted", power, meas_noise=False)
    model.setup()
    options = solver_options(solver, SECONDS)[1]
    options |= {f"ipopt.{name}": value for name, value in options.pop("ipopt").items()}

    def forecast(table: Any, first: int) -> Callable[[float], Any]:
        def filled(_: float) -> Any:
            hours = house.PERIOD * (now.k + first + np.arange(table.size // 2))
            table.master = ca.DM(np.column_stack((house.price(hours), house.outside(hours))).ravel())
            return table

        return filled

    mpc, mhe = do_mpc.controller.MPC(model), do_mpc.estimator.MHE(model)
    mpc.set_param(n_horizon=house.HORIZON, t_step=house.PERIOD, nlpsol_opts=options)
    mpc.set_objective(mterm=ca.DM(0), lterm=house.PERIOD * model.tvp["price"] * model.u["power"])
    mpc.set_rterm(power=house.MOVE_WEIGHT)
    weight = house.PERIOD * house.DISCOMFORT
    mpc.set_nl_cons("cold", -model.x["x", 0], ub=-house.COOLEST, soft_constraint=True, penalty_term_cons=weight)
    mpc.bounds["lower", "_u", "power"], mpc.bounds["upper", "_u", "power"] = 0, house.MOST_POWER
    mpc.set_tvp_fun(forecast(mpc.get_tvp_template(), 0))
    mhe.set_param(n_horizon=house.WINDOW, t_step=house.PERIOD, meas_from_data=True, nlpsol_opts=options)
    weights = np.diag(1 / house.PRIOR[1]), np.eye(1) / house.MEASUREMENT_NOISE
    mhe.set_default_objective(*weights, P_w=np.diag(1 / house.PROCESS_NOISE))
    mhe.set_tvp_fun(forecast(mhe.get_tvp_template(), -house.WINDOW))
    for each in (mpc, mhe):
        each.setup()
        each.x0 = house.PRIOR[0]
        each.set_initial_guess()

    def step(k: int, measurement: float, last: float) -> float:
        now.k = k
        return float(mpc.make_step(mhe.make_step(np.array([[measurement], [last]]))).item())

    return step


def _loop(path: Path, solver: str) -> Row:
    house, random = SimpleNamespace(**runpy.run_path(str(path))), np.random.default_rng(0)
    if solver != "ppd":
        importlib.import_module("do_mpc")  # which is no part of the set-up
    started = perf_counter()
    step = (_ours if solver == "ppd" else _do_mpc)(house, solver)
    setup, state, last, cost, seconds = perf_counter() - started, house.START, 0.0, 0.0, []
    for k in range(house.STEPS):
        measurement, hours = random.normal(state[0], np.sqrt(house.MEASUREMENT_NOISE)), np.float64(k * house.PERIOD)
        started = perf_counter()
        power = step(k, measurement, last)
        seconds.append(perf_counter() - started)
        state = house.advance(ca.DM(state), power, house.outside(hours)).full().ravel()
        running = house.price(hours) * power + house.DISCOMFORT * max(0.0, house.COOLEST - state[0])
        cost, last = cost + house.PERIOD * running + house.MOVE_WEIGHT * (power - last) ** 2, power
    return {"setup": setup + seconds[0], "step": median(seconds), "cost": float(cost)}


def feedback(models: Path) -> str:
    if importlib.util.find_spec("do_mpc") is None:
        return "This suite needs do-mpc, which the extra `integration` installs."
    lines = [["building", "set-up ms", "median step ms", "closed-loop cost"]]
    path = models / "control" / "_building.py"
    rows = {solver: isolated(_loop, (path, solver), SECONDS) for solver in ("ppd", *IPOPT_SETTINGS)}
    tuned = min((rows[setting] for setting in IPOPT_SETTINGS), key=lambda row: row.get("step", np.inf))
    named = {"casppd": rows["ppd"], "do-mpc with Ipopt": rows["ipopt"], "do-mpc with tuned Ipopt": tuned}
    for name, row in named.items():
        figures = (
            [f"{1e3 * row['setup']:.0f}", f"{1e3 * row['step']:.2f}", f"{row['cost']:.4f}"] if "cost" in row else []
        )
        lines.append([name, *(figures or [row["message"], "", ""])])
    return layout(lines)
