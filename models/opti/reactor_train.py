"""Start up three cooled tank reactors in series: Radau collocation through a Function, in kelvin and mol/l."""

import casadi as ca

import casppd

TANKS = 3


def problem(elements=80):
    x, coolant = ca.SX.sym("x", 2, TANKS), ca.SX.sym("coolant", TANKS)
    feed, rates = ca.DM([1, 350]), []
    for k in range(TANKS):
        reaction = 7.2e10 * ca.exp(-8750 / x[1, k]) * x[0, k]
        rates.append(feed - x[:, k] + ca.vertcat(-reaction, 209 * reaction + 2.09 * (coolant[k] - x[1, k])))
        feed = x[:, k]
    rate = ca.Function("rate", [ca.vec(x), coolant], [ca.vertcat(*rates)])
    slopes, _, weights = ca.collocation_coeff(ca.collocation_points(3, "radau"))

    opti, h, cost = casppd.Opti(), 6 / elements, 0
    last = start = ca.DM([0.95, 310] * TANKS)
    for _ in range(elements):
        inner, u = opti.variable(2 * TANKS, 3), opti.variable(TANKS)
        slope = ca.horzcat(last, inner) @ slopes
        for j in range(3):
            opti.subject_to(slope[:, j] == h * rate(inner[:, j], u))
            opti.subject_to(inner[1::2, j] <= 345)
            cost += h * weights[j] * (100 * (inner[-2, j] - 0.4) ** 2 + 1e-3 * ca.sumsqr(u - 300))
        opti.subject_to(opti.bounded(270, u, 330))
        opti.set_initial(inner, ca.repmat(start, 1, 3))
        opti.set_initial(u, 300)
        last = inner[:, 2]
    opti.minimize(cost)
    return opti
