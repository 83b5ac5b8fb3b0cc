"""Controllers and estimators in the middle of a loop, as tests/data holds them from each format.

They use only what the release with format 1 had. To store a new format, run `python - FILE < stored_loops.py`,
which keeps this file's path out of the constraints' origins, with the oldest CasADi and NumPy that are admitted.
"""

import functools
import pickle
import sys

import casadi as ca
import numpy as np

from casppd import control

LATER_STEPS = 4


def plant():
    ocp = control.Problem(initial_time=2, final_time=2.5)
    x, u = ocp.state("x", 2, nominal=[2, 5], upper=[1.5, 9]), ocp.control("u", lower=-3, upper=3, nominal=3)
    push = u + ocp.signal("wind", [0, 2.3, 9], [0, 0.4, -0.2]) + ocp.parameter("slope", value=0.1)
    return ocp, x, u, push


def set_dynamics(ocp, kind, x, push):
    if kind == "discrete":
        ocp.set_next(x, x + 0.1 * ca.vertcat(x[1], push - 0.3 * x[0]))
    elif kind == "radau":
        spring = ocp.algebraic("spring", nominal=0.5)
        ocp.subject_to(spring == 0.3 * x[0])
        ocp.set_der(x, ca.vertcat(x[1], push - spring))
    else:
        ocp.set_der(x, ca.vertcat(x[1], push - 0.3 * x[0]))
    return control.Radau(5) if kind == "radau" else control.Shooting(5)


def controller(kind):
    ocp, x, u, push = plant()
    scheme = set_dynamics(ocp, kind, x, push)
    ocp.subject_to(ca.Opti.bounded(-8, ocp.der(u), 8))
    ocp.subject_to(x[1] <= 0.4, penalty=2)
    peak = ocp.variable("peak", nominal=2)
    ocp.subject_to([u <= peak, peak >= 0])
    ocp.minimize(ocp.integral(9 * (x[0] - 1) ** 2 + 0.1 * u**2) + 0.01 * peak)
    return ocp.controller(scheme)


def estimator(kind):
    ocp, x, _, push = plant()
    scheme = set_dynamics(ocp, kind, x, push + ocp.variable("bias", nominal=0.2))
    noise = [[0.04, 0.01], [0.01, 0.09]]
    return ocp.estimator(scheme, [x[0], x[0] + x[1]], noise, [1e-3, 1e-2], ([0.1, 0, 0.2], [1, 2, 0.5]))


def controller_step(stepped, k):
    return stepped.step([0.05 * k, 0.3], time=2 + 0.1 * k, slope=np.linspace(0, 0.1 * k, 5))


def estimator_step(stepped, k):
    measurement = np.where([k % 3 == 1, k % 4 == 1], np.nan, [0.1 * k, np.cos(k)])
    return stepped.step(measurement, [np.sin(k)], slope=0.1 * k)


# For each name: what makes the object, what makes its step of a number, and the steps before it is stored.
LOOPS = {
    f"{kind} {make.__name__} after {steps}": (functools.partial(make, kind), step, steps)
    for kind in ("shooting", "radau", "discrete")
    for make, step, counts in ((controller, controller_step, (0, 3)), (estimator, estimator_step, (0, 3, 9)))
    for steps in counts
    if kind == "radau" or steps == counts[-1]
}


def begun(name):
    make, step, steps = LOOPS[name]
    made = make()
    for k in range(steps):
        step(made, k)
    return made


def continued(name, stepped):
    _, step, steps = LOOPS[name]
    return np.array([step(stepped, k) for k in range(steps, steps + LATER_STEPS)])


if __name__ == "__main__":
    with open(sys.argv[1], "wb") as file:
        pickle.dump({name: (begun(name), continued(name, begun(name))) for name in LOOPS}, file)
