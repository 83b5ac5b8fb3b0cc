"""Receding-horizon control of a pendulum. The last solution is the next guess, and no option needs tuning."""

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np

import casppd

STAGES, STEP, LIMIT = 40, 0.05, 8.0


def advance(x, torque):
    """The midpoint rule, for a column of states at each stage."""

    def rate(x):
        return ca.vertcat(x[1, :], torque - 9.81 * ca.sin(x[0, :]) - 0.1 * x[1, :])

    return x + STEP * rate(x + STEP / 2 * rate(x))


opti = casppd.Opti()
states, torques, now = opti.variable(2, STAGES + 1), opti.variable(1, STAGES), opti.parameter(2)
opti.subject_to([states[:, 0] == now, states[:, 1:] == advance(states[:, :-1], torques)])
opti.subject_to(opti.bounded(-LIMIT, torques, LIMIT))
opti.minimize(ca.sumsqr(states[0, :] - np.pi) + 0.05 * ca.sumsqr(states[1, :]) + 0.01 * ca.sumsqr(torques))
opti.solver("ppd", {"expand": True}, {"print_level": 0})


def shifted(values):
    values = np.atleast_2d(values)
    return np.hstack([values[:, 1:], values[:, -1:]])


state, history = ca.DM([0, 0]), []
noise = np.random.default_rng(0)
for _ in range(80):
    opti.set_value(now, state)
    sol = opti.solve()
    torque = sol.value(torques[0])
    history.append((float(state[0]), torque, sol.stats()["iter_count"]))
    state = advance(state, torque) + 0.002 * noise.standard_normal(2)

    opti.set_initial(states, shifted(sol.value(states)))
    opti.set_initial(torques, shifted(sol.value(torques)))
    opti.set_initial(opti.lam_g, sol.value(opti.lam_g))  # multipliers mark the guess as one to trust

figure, axes = plt.subplots(3, sharex=True, layout="constrained")
for panel, values, label in zip(axes, np.transpose(history), ("angle", "torque", "iterations"), strict=True):
    panel.step(STEP * np.arange(len(values)), values, where="post")
    panel.set_ylabel(label)
axes[-1].set(xlabel="t", ylim=0)
figure.savefig("mpc.png")
plt.show()
