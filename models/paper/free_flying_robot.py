"""A free-flying robot, ffrb01 of J. Betts' test set. Problem 8 of the paper.

Inferred from the paper's sizes: the two limits on pairs of thrusters. The reference is pycollo's; a second,
lower local minimum first turns the other way.
"""

import casadi as ca

from casppd import control

MESH = {"elements": 40, "degree": 8}
REFERENCE = 7.910154646
OTHER_MINIMUM = 7.68864


def problem():
    ocp = control.Problem(final_time=12.0)
    pose, velocity = ocp.state("pose", 3, guess=1), ocp.state("velocity", 3, guess=1)
    u = ocp.control("u", 4, lower=0, upper=1, guess=1)
    left, right, heading = u[0] - u[1], u[2] - u[3], pose[2]
    ocp.set_der(pose, velocity)
    ocp.set_der(velocity, [(left + right) * ca.cos(heading), (left + right) * ca.sin(heading), 0.2 * (left - right)])
    ocp.subject_to([u[0] + u[1] <= 1, u[2] + u[3] <= 1])
    ocp.subject_to([ocp.initial(pose) == [-10, -10, ca.pi / 2], ocp.initial(velocity) == 0])
    ocp.subject_to(ocp.final([pose, velocity]) == 0)
    ocp.minimize(ocp.integral(ca.sum1(u)))
    return ocp
