"""Drive a unit length of track in the least time, under a speed limit that varies along it.

The task is that of CasADi's race car example; here it has multiple shooting with Runge-Kutta steps.
"""

import casadi as ca

import casppd


def problem(stages=100):
    opti = casppd.Opti()
    state = opti.variable(2, stages + 1)
    position, speed = state[0, :], state[1, :]
    throttle = opti.variable(1, stages)
    lap_time = opti.variable()

    def rate(x):
        return ca.vertcat(x[1, :], throttle - x[1, :])

    x, h = state[:, :-1], lap_time / stages
    k1 = rate(x)
    k2 = rate(x + h / 2 * k1)
    k3 = rate(x + h / 2 * k2)
    k4 = rate(x + h * k3)
    opti.subject_to(state[:, 1:] == x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4))

    opti.subject_to(speed <= 1 - ca.sin(2 * ca.pi * position) / 2)
    opti.subject_to(opti.bounded(0, throttle, 1))
    opti.subject_to([state[:, 0] == 0, position[-1] == 1, lap_time >= 0])
    opti.minimize(lap_time)
    opti.set_initial(speed, 1)
    opti.set_initial(lap_time, 1)
    return opti
