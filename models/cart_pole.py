"""Swing up a pole on a cart in two seconds with the least squared force. The angle is zero when it hangs."""

import casadi as ca

from casppd import control

MESH = {"elements": 50, "degree": 3}
CART, POLE, LENGTH, GRAVITY = 1.0, 0.3, 0.5, 9.81


def problem():
    ocp = control.Problem(final_time=2.0)
    position = ocp.state("position", lower=-2, upper=2, guess=lambda t: t / 2)
    angle = ocp.state("angle", guess=lambda t: ca.pi * t / 2)
    speed, spin = ocp.state("speed"), ocp.state("spin")
    force = ocp.control("force", lower=-20, upper=20, nominal=10)

    sin, cos = ca.sin(angle), ca.cos(angle)
    acceleration = (force + POLE * sin * (LENGTH * spin**2 + GRAVITY * cos)) / (CART + POLE * sin**2)
    ocp.set_der(position, speed)
    ocp.set_der(angle, spin)
    ocp.set_der(speed, acceleration)
    ocp.set_der(spin, -(acceleration * cos + GRAVITY * sin) / LENGTH)

    state = ca.vertcat(position, angle, speed, spin)
    ocp.subject_to([ocp.initial(state) == 0, ocp.final(state) == [1, ca.pi, 0, 0]])
    ocp.minimize(ocp.integral(force**2))
    return ocp
