"""Seeded random linear plants, and the control problems that state them in arbitrary units.

A plant's own numbers are of order 1, and its time is counted in sampling times from 0. The references work with those.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from casppd import control

BEFORE, AFTER = -1, 1
LAST_BREAK = 400  # later than any loop looks
FASTEST_MODE = 0.7
ORIGINS = (0.0, -37.3, 1.7e9)
SAMPLING_TIMES = (0.1, 0.3, 1.0, 900.0)


@dataclass
class Signal:
    times: np.ndarray
    values: np.ndarray
    kind: str

    def __call__(self, time, side=AFTER):
        if self.kind == "linear":
            return np.interp(time, self.times, self.values)
        return self.values[np.searchsorted(self.times, time + 1e-9 * side) - 1]


@dataclass
class Units:
    origin: float
    second: float  # the sampling time
    state: np.ndarray
    zero: float  # the plant's 0 is at so many of the state's units, as for a temperature in kelvin
    control: np.ndarray
    cost: float
    has_nominals: bool

    def time(self, samples):
        return self.origin + self.second * samples

    def of_states(self, own):
        return self.state * (own + self.zero)

    def own_states(self, stated):
        return stated / self.state - self.zero


@dataclass
class Plant:
    """x' = a x + b u + e (load + bias), or in discrete time that added to x. The measurement is c x."""

    a: np.ndarray
    b: np.ndarray
    e: np.ndarray
    c: np.ndarray
    is_discrete: bool
    load: Signal
    units: Units


@dataclass
class Task:
    """x[0] follows the goal and a parameter. All states, the controls and their rates have a cost."""

    mesh: np.ndarray
    degree: int  # of Radau collocation, or 0 for shooting
    steps: int  # of shooting
    goal: Signal
    control_weight: float
    rate_weight: float
    most_control: np.ndarray
    most_rate: float | None
    ceiling: Signal  # on x[0]. As a bound, it has its first value.
    ceiling_kind: str | None  # "bound", "signal", or "mixed" for one on x[0] + u[0] / 2
    floor: Signal  # a soft limit on x[-1]
    floor_penalty: float | None


@dataclass
class Sensing:
    window: int
    degree: int  # of Radau collocation, or 0 for shooting
    measurement_noise: np.ndarray
    process_noise: np.ndarray
    prior_mean: np.ndarray  # of the states, and of the bias if that is estimated
    prior_covariance: np.ndarray


def _signal(random, kind, low, high):
    times = np.cumsum(random.integers(1, 6, LAST_BREAK)) - 10.0
    return Signal(times, random.uniform(low, high, len(times)), kind)


def _covariance(random, size, rank, deviation):
    root = deviation * random.normal(size=(size, rank))
    return root @ root.T


def _state_matrix(random, states):
    """At most slightly unstable, and slow enough for one Runge-Kutta step over the longest interval."""
    a = 0.2 * random.normal(size=(states, states))
    a -= (np.linalg.eigvals(a).real.max() + random.uniform(-0.02, 0.2)) * np.eye(states)
    return a * min(1.0, FASTEST_MODE / np.abs(np.linalg.eigvals(a)).max())


def random_plant(random):
    states, controls, sensors = random.integers(1, (4, 3, 3))
    decades = random.choice([0, 3])
    units = Units(
        origin=random.choice(ORIGINS),
        second=random.choice(SAMPLING_TIMES),
        state=10 ** random.uniform(-decades, decades, states),
        zero=random.choice([0, 0, 273.15]),
        control=10 ** random.uniform(-decades, decades, controls),
        cost=10 ** random.uniform(-decades, decades),
        has_nominals=random.random() < 0.5,
    )
    return Plant(
        a=_state_matrix(random, states),
        b=0.5 * random.normal(size=(states, controls)),
        e=0.2 * random.normal(size=states),
        c=random.normal(size=(sensors, states)),
        is_discrete=random.random() < 0.25,
        load=_signal(random, random.choice(["hold", "linear"]), -1, 1),
        units=units,
    )


def random_task(random, plant):
    widths = np.ones(random.integers(2, 8), int)
    if random.random() < 0.4:
        widths[1:] = random.integers(1, 4, len(widths) - 1)
    return Task(
        mesh=np.append(0, widths.cumsum()),
        degree=0 if plant.is_discrete else random.choice([0, 0, 2, 3]),
        steps=1 if plant.is_discrete else random.integers(1, 3),
        goal=_signal(random, random.choice(["hold", "linear"]), -1.5, 1.5),
        control_weight=random.uniform(0.05, 1),
        rate_weight=random.choice([0, 0.3]),
        most_control=random.uniform(0.5, 2, plant.b.shape[1]),
        most_rate=random.choice([None, 0.3, 1.0]),
        ceiling=_signal(random, "hold", 0.2, 1.2),
        ceiling_kind=random.choice([None, "bound", "signal", "mixed"]),
        floor=_signal(random, "hold", -1, 0),
        floor_penalty=random.choice([None, 1.0, 30.0]),
    )


def random_sensing(random, plant):
    sensors, states = plant.c.shape
    estimated = states + random.integers(2)
    correlated = _covariance(random, sensors, random.integers(2), 0.05)
    return Sensing(
        window=random.integers(1, 6),
        degree=0 if plant.is_discrete else random.choice([0, 3]),
        measurement_noise=correlated + np.diag(random.uniform(0.01, 0.1, sensors) ** 2),
        process_noise=_covariance(random, states, random.integers(states + 1), 0.03),
        prior_mean=0.3 * random.normal(size=estimated),
        prior_covariance=_covariance(random, estimated, estimated, 0.2) + 0.01 * np.eye(estimated),
    )


def _stated_signal(ocp, name, signal, units):
    return ocp.signal(name, units.time(signal.times), signal.values, kind=signal.kind)


def _stated_plant(plant, samples, most_state=np.inf, most_control=np.inf, has_bias=False):
    """The problem, and its states and controls in the plant's own units."""
    units = plant.units
    ocp = control.Problem(initial_time=units.origin, final_time=units.time(samples))
    nominals = (units.state, units.control) if units.has_nominals else (1.0, 1.0)
    limit = most_control * units.control
    state = ocp.state("x", len(units.state), upper=units.of_states(most_state), nominal=nominals[0])
    move = ocp.control("u", len(units.control), lower=-limit, upper=limit, nominal=nominals[1])
    x, u = units.own_states(state), move / units.control
    load = _stated_signal(ocp, "load", plant.load, units) + (ocp.variable("bias") if has_bias else 0)
    change = units.state * (ca.DM(plant.a) @ x + ca.DM(plant.b) @ u + ca.DM(plant.e) * load)
    if plant.is_discrete:
        ocp.set_next(state, state + change)
    else:
        ocp.set_der(state, change / units.second)
    return ocp, x, u, move


def stated_controller(plant, task):
    units, most_state = plant.units, np.full(len(plant.a), np.inf)
    if task.ceiling_kind == "bound":
        most_state[0] = task.ceiling.values[0]
    ocp, x, u, move = _stated_plant(plant, task.mesh[-1], most_state, task.most_control)

    goal = _stated_signal(ocp, "goal", task.goal, units) + ocp.parameter("offset", value=0)
    running = (x[0] - goal) ** 2 + 0.1 * ca.sumsqr(x) + task.control_weight * ca.sumsqr(u)
    if task.rate_weight:
        running += task.rate_weight * ca.sumsqr(ocp.der(move) * units.second / units.control)
    ocp.minimize(units.cost * (ocp.integral(running) / units.second + ocp.final(ca.sumsqr(x))))

    if task.most_rate:
        most = task.most_rate * units.control / units.second
        ocp.subject_to(ca.Opti.bounded(-most, ocp.der(move), most))
    if task.ceiling_kind == "signal":
        ocp.subject_to(x[0] <= _stated_signal(ocp, "ceiling", task.ceiling, units))
    if task.ceiling_kind == "mixed":
        ocp.subject_to(units.state[0] * (x[0] + u[0] / 2) <= units.state[0] * task.ceiling.values[0])
    if task.floor_penalty:
        penalty = task.floor_penalty * units.cost / units.second
        ocp.subject_to(x[-1] >= _stated_signal(ocp, "floor", task.floor, units), penalty=penalty)
    scheme = control.Radau(task.mesh, task.degree) if task.degree else control.Shooting(task.mesh, task.steps)
    return ocp.controller(scheme)


def estimated_units(plant, sensing):
    return np.append(plant.units.state, 1.0)[: len(sensing.prior_mean)]


def stated_estimator(plant, sensing):
    sizes, state_sizes = estimated_units(plant, sensing), plant.units.state
    ocp, x, _, _ = _stated_plant(plant, sensing.window, has_bias=len(sizes) > len(state_sizes))
    states, bias = np.split(sensing.prior_mean, [len(state_sizes)])
    mean = np.append(plant.units.of_states(states), bias)
    return ocp.estimator(
        control.Radau(sensing.window, sensing.degree) if sensing.degree else control.Shooting(sensing.window),
        ca.DM(plant.c) @ x,
        sensing.measurement_noise,
        sensing.process_noise * np.outer(state_sizes, state_sizes),
        (mean, sensing.prior_covariance * np.outer(sizes, sizes)),
    )
