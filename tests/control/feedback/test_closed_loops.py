"""Closed loops around random linear plants: each move against a dense QP, and each estimate against a Kalman filter.

CASPPD_LOOP_SEEDS=100:2000 tries those seeds in place of the usual ones.
"""

import copy
import os
import pickle

import numpy as np
import pytest
from dense_mpc import DenseProgram
from kalman_filter import KalmanFilter, transition
from random_plants import (
    estimated_units,
    random_plant,
    random_sensing,
    random_task,
    stated_controller,
    stated_estimator,
)

SEEDS = list(range(*map(int, os.environ.get("CASPPD_LOOP_SEEDS", "0:20").split(":"))))
SEEDS.append(2532)  # a combination of its states is known far better than any one of them
SEEDS.append(10764)  # without process noise, its errors of integration add up
STEPS = 12
MOVE_ERROR, RELAXED_MOVE_ERROR = 3e-4, 3e-3  # a control's range is about 1
BORDERLINE = 1e-5  # a ceiling that is missed or met by less may count as either
# In standard deviations. The estimator keeps the error of integrating one interval below 0.01, and those add up.
CONTINUOUS_ERROR, DISCRETE_ERROR = 3e-2, 1e-3
LEAST_DEVIATION = 1e-3  # without process noise the true one may vanish


def random_gap(random, plant):
    """In sampling times."""
    if random.random() < 0.6:
        return 1
    return random.choice([2, 3, 7] if plant.is_discrete else [0.25, 0.5, 1.25, 2, 3.75, 7])


def random_measurement(random, plant, sensing, state):
    measurement = random.multivariate_normal(plant.c @ state, sensing.measurement_noise)
    return np.where(random.random(len(measurement)) < 0.2, np.nan, measurement)


def perhaps_copied(random, original):
    chance = random.random()
    if chance < 0.08:
        return pickle.loads(pickle.dumps(original))
    return copy.deepcopy(original) if chance < 0.16 else original


def check_estimate(estimator, estimate, kalman):
    sizes = estimated_units(kalman.plant, kalman.sensing)
    count = len(sizes)
    mean, covariance = kalman.mean[:count], kalman.covariance[:count, :count]
    deviations = np.sqrt(np.diag(covariance).clip(min=LEAST_DEVIATION**2))
    tolerance = DISCRETE_ERROR if kalman.plant.is_discrete else CONTINUOUS_ERROR
    if count > len(estimate):
        estimate = np.append(estimate, estimator.value("bias"))
    assert estimator.stats()["success"]
    assert np.abs((estimate - mean) / deviations).max() < tolerance
    errors = estimator.covariance() / np.outer(sizes, sizes) - covariance
    assert np.abs(errors / np.outer(deviations, deviations)).max() < tolerance


def check_move(controller, controls, program):
    expected, stats = program.first_move(), controller.stats()
    assert not stats["fallback"]
    if abs(expected.room) > BORDERLINE:
        assert stats["infeasible"] == (expected.room < 0)
    tolerance = MOVE_ERROR if expected.room > BORDERLINE else RELAXED_MOVE_ERROR
    np.testing.assert_allclose(controls, expected.controls, rtol=0, atol=tolerance)


@pytest.mark.machine_code
@pytest.mark.filterwarnings("error", "ignore:.*between two samples")
@pytest.mark.parametrize("seed", SEEDS)
def test_a_loop_agrees_with_a_dense_qp_and_a_kalman_filter(seed):
    random = np.random.default_rng(seed)
    plant = random_plant(random)
    task, sensing, units = random_task(random, plant), random_sensing(random, plant), plant.units
    controller, estimator = stated_controller(plant, task), stated_estimator(plant, sensing)
    kalman, states = KalmanFilter(plant, sensing), len(plant.a)
    truth = random.multivariate_normal(kalman.mean, kalman.covariance)
    now, controls, gap = 0, np.zeros(len(units.control)), 1

    for step in range(STEPS):
        measurement = random_measurement(random, plant, sensing, truth[:states])
        kalman.update(measurement)
        given = np.ma.masked_invalid(measurement) if step % 2 else measurement
        clock = {} if gap == 1 and random.random() < 0.3 else {"time": units.time(now)}
        estimate = estimator.step(given, controls * units.control, **clock)
        check_estimate(estimator, units.own_states(estimate), kalman)

        offsets = random.normal(0, 0.3, len(task.mesh) - 1)
        program = DenseProgram(plant, task, now, units.own_states(estimate), controls, offsets)
        controls = controller.step(estimate, time=units.time(now), offset=offsets) / units.control
        check_move(controller, controls, program)

        gap = random_gap(random, plant)
        truth = transition(plant, controls, now, now + gap) @ truth
        truth[:states] += random.multivariate_normal(np.zeros(states), gap * sensing.process_noise)
        kalman.predict(controls, now, now + gap)
        now += gap
        controller, estimator = perhaps_copied(random, controller), perhaps_copied(random, estimator)
