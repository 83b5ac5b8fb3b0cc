"""The Goddard rocket, with the dynamics of J. Betts' version as restated in opty. Problem 9 of the paper.

Inferred: the objective is the final speed, since the paper says that full thrust throughout is optimal.
The reference is an accurate integration of that arc, which is also the guess.
"""

import casadi as ca

from casppd import control

MESH = {"elements": 40, "degree": 4}
REFERENCE = -1060.2989907
THRUST, DRAG, EXHAUST_SPEED, GRAVITY = 193.044, 5.4915348492e-5, 1580.9425279, 32.174


def problem():
    ocp = control.Problem(final_time=(0, 2 * EXHAUST_SPEED / THRUST, ca.inf))
    height, speed, mass = ocp.state("height", nominal=1e4), ocp.state("speed", nominal=1e3), ocp.state("mass")
    thrust = ocp.control("thrust", lower=0, upper=THRUST, nominal=THRUST, guess=THRUST)
    ocp.set_der(height, speed)
    ocp.set_der(speed, (thrust - DRAG * speed**2 * ca.exp(-height / 23800)) / mass - GRAVITY)
    ocp.set_der(mass, -thrust / EXHAUST_SPEED)
    ocp.subject_to(ocp.initial([height, speed, mass]) == [0, 0, 3], nominal=[1e4, 1e3, 1])
    ocp.subject_to(ocp.final(mass) == 1)
    ocp.minimize(-ocp.final(speed), nominal=1e3)
    ocp.simulate_guess()
    return ocp
