"""The controller as C, against dense QPs and against the controller in Python.

CASPPD_LOOP_SEEDS=100:2000 tries those seeds in place of the usual ones.
"""

import os
import re

import casadi as ca
import numpy as np
import pytest
from dense_mpc import DenseProgram
from exported import (
    INVALID_ARGUMENT,
    ITERATION_LIMIT,
    SOLVED,
    UNDEFINED_MODEL,
    exported_controller,
    needs_compiler,
    numbers_in,
    run_program,
    strict_flags,
)
from kalman_filter import transition
from random_plants import random_plant, random_task, stated_controller

from casppd import control

pytestmark = [needs_compiler, pytest.mark.machine_code]

SEEDS = list(range(*map(int, os.environ.get("CASPPD_LOOP_SEEDS", "0:6").split(":"))))
SEEDS.append(255)  # the search for its least violation stalls just short of the tolerance
SEEDS.append(336)  # its factor is too inaccurate if an equality is eliminated before its variable
MOVE_ERROR, RELAXED_MOVE_ERROR = 3e-4, 3e-3  # a control's range is about 1
BORDERLINE = 1e-5  # a ceiling that is missed or met by less may count as either


@pytest.mark.parametrize("seed", SEEDS)
def test_loop_agrees_with_a_dense_qp(tmp_path, seed):
    random = np.random.default_rng(seed)
    plant = random_plant(random)
    task, units, states = random_task(random, plant), plant.units, len(plant.a)
    truth = np.append(0.3 * random.normal(size=states), 0.0)
    exported = exported_controller(stated_controller(plant, task), tmp_path, units.of_states(truth[:states]))
    truth = np.append(truth, 1.0)
    now, controls = 0, np.zeros(len(units.control))
    for _ in range(12):
        offsets = random.normal(0, 0.3, len(task.mesh) - 1)
        expected = DenseProgram(plant, task, now, truth[:states], controls, offsets).first_move()
        exported.parameters[:, 0] = np.append(offsets, offsets[-1])
        controls = exported.step(units.of_states(truth[:states]), units.time(now)) / units.control

        assert not exported.members.fallback
        if abs(expected.room) > BORDERLINE:
            assert exported.members.infeasible == (expected.room < 0)
        tolerance = MOVE_ERROR if expected.room > BORDERLINE else RELAXED_MOVE_ERROR
        np.testing.assert_allclose(controls, expected.controls, rtol=0, atol=tolerance)

        gap = random.choice([1, 1, 1, 2, 7])
        truth = transition(plant, controls, now, now + gap) @ truth
        truth[:states] += random.normal(0, 0.03, states)
        now += gap


def pendulum(scheme, **settings):
    """Its model is undefined for a negative gain."""
    ocp = control.Problem(final_time=1.0)
    angle, rate = ocp.state("angle"), ocp.state("rate", nominal=4)
    torque = ocp.control("torque", lower=-12, upper=12, nominal=8)
    reference, gain = ocp.parameter("reference", value=1), ocp.parameter("gain", value=1)
    ocp.set_der(angle, rate)
    ocp.set_der(rate, ca.sqrt(gain) * torque - 9.81 * ca.sin(angle))
    ocp.subject_to(ca.Opti.bounded(-60, ocp.der(torque), 60))
    ocp.minimize(ocp.integral(100 * (angle - reference) ** 2 + rate**2 + 0.01 * torque**2))
    return ocp.controller(scheme, **settings)


def swung(state, controls, random):
    return state + 0.05 * np.array([state[1], controls[0] - 10.5 * np.sin(state[0])]) + 0.005 * random.normal(size=2)


@pytest.mark.parametrize(
    ("scheme", "iterations"), [(control.Shooting(20), None), (control.Shooting(20), 1), (control.Radau(20), None)]
)
def test_noisy_loop_gives_pythons_moves(tmp_path, scheme, iterations):
    python = pendulum(scheme, iterations=iterations)
    exported = exported_controller(python, tmp_path)
    random, state = np.random.default_rng(0), np.zeros(2)
    tolerance = 1e-5 if iterations is None else 3e-3  # an unfinished plan has the error of its linear solves
    wanted = 0.5 + 0.5 * np.sin(np.arange(221) / 10)
    for k in range(200):
        exported.parameters[:, 0] = wanted[k : k + 21]
        controls = exported.step(state)
        np.testing.assert_allclose(controls, python.step(state, reference=wanted[k : k + 21]), atol=tolerance)
        assert not exported.members.fallback and (k == 0 or exported.members.iterations <= (iterations or 20))
        state = swung(state, controls, random)


def test_time_signals_and_algebraics(tmp_path):
    ocp = control.Problem(final_time=1.0)
    level, flow = ocp.state("level", lower=0, guess=1), ocp.algebraic("flow", guess=1)
    valve = ocp.control("valve", lower=0, upper=3)
    demand = ocp.signal("demand", np.arange(6.0), [[1, 2, 1, 0.5, 1, 1], [0, 1, 0, 1, 0, 1]], kind="cubic")
    ocp.set_der(level, valve - flow)
    ocp.subject_to(flow**3 + flow == 2 * level)
    ocp.subject_to(level <= ca.if_else(ocp.t < 1.5, 2, 1.2))
    ocp.minimize(ocp.integral((level - demand[0] - 0.1 * ca.sin(ocp.t)) ** 2 + 0.01 * (valve - demand[1]) ** 2))
    python = ocp.controller(control.Radau(10))
    exported, state = exported_controller(python, tmp_path), np.ones(1)
    for k in range(25):
        np.testing.assert_allclose(exported.step(state, 0.1 * k), python.step(state, time=0.1 * k), atol=1e-5)
        state = exported.planned_state(1) - 0.01


@pytest.mark.filterwarnings("ignore")
def test_fallback_follows_the_last_plan_as_python_does(tmp_path):
    python = pendulum(control.Shooting([0, 0.05, 0.1, 0.25, 0.5, 1.0]))
    exported, state = exported_controller(python, tmp_path), np.zeros(2)
    for gain, age in [(-1, 0), (1, 0), *((-1, age) for age in range(1, 24)), (1, 0)]:
        exported.parameters[:, 1] = gain
        np.testing.assert_allclose(
            exported.step(state), python.step(state, gain=gain), atol=0.1 if age == 0 > gain else 1e-5
        )
        assert exported.status == (SOLVED if gain > 0 else UNDEFINED_MODEL)
        assert (exported.members.fallback, exported.members.plan_age) == (gain < 0, age)


def test_bad_readings_limits_and_reset(tmp_path):
    exported, state = exported_controller(pendulum(control.Shooting(20)), tmp_path), np.zeros(2)
    assert exported.planned_state(1) is None
    assert exported.step(state) == pytest.approx(3)  # the rate limit, times the sampling time
    assert exported.step([np.nan, 0]) == pytest.approx(6) and exported.status == INVALID_ARGUMENT
    assert exported.step(state, np.inf) == pytest.approx(9) and exported.members.plan_age == 2
    assert np.isfinite(exported.step([1e300, 0])).all()
    exported.step(state)
    assert exported.status == SOLVED and exported.planned_state(21) is None

    exported.reset([-5.0])
    exported.members.settings.max_iterations = 2
    assert -8 <= exported.step(state) <= -2
    assert (exported.status, exported.members.iterations, exported.members.fallback) == (ITERATION_LIMIT, 2, True)


def test_export_names_the_quantities_and_leaves_the_controller_alone(tmp_path):
    ocp = control.Problem(final_time=1.0)
    position, speed = ocp.state("x */ y", 2), ocp.state("x y", upper=2)
    push, target = ocp.control("int", lower=-2, upper=2), ocp.parameter("ω", value=0)
    ocp.set_der(position, [speed, -position[1]])
    ocp.set_der(speed, push)
    ocp.minimize(ocp.integral((position[0] - target) ** 2 + 0.1 * push**2))
    controller = ocp.controller(control.Shooting(10))
    first = controller.step([0, 1, 0], **{"ω": 0.1})
    with strict_flags():
        report = controller.export(tmp_path, name="cart", state=[0, 1, 0], parameters={"ω": 0.1})
    assert report.agrees and report.solved == report.calls and controller._memory.steps == 1

    places = dict(re.findall(r"CART_((?:STATE|CONTROL|PARAMETER)\w+) = (\d+)", (tmp_path / "cart.h").read_text()))
    assert places == {
        "STATE_x_y": "0", "STATE_x_y_2": "2", "STATES": "3", "CONTROL_int_": "0", "CONTROLS": "1",
        "PARAMETER_unnamed": "0", "PARAMETERS": "1",
    }  # fmt: skip
    printed = run_program(tmp_path, tmp_path / "cart.c", tmp_path / "example" / "main.c")
    assert numbers_in(printed.splitlines()[0])[-1] == pytest.approx(first[0], abs=1e-6)
    with pytest.raises(ValueError, match="name 'my cart'"):
        controller.export(tmp_path, name="my cart")
