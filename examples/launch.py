"""Phases: a two-stage rocket flies to a low orbit over a flat Earth with the most mass left, and its booster falls."""

import casadi as ca
import matplotlib.pyplot as plt

from casppd import control

G, EXHAUST = 9.81, 3200.0
LIFT_OFF, BOOSTER = 100e3, 6e3  # kg; the second is empty


def fly(phase, thrust, guess):
    altitude = phase.state("altitude", lower=0, guess=guess[0])
    velocity = phase.state("velocity", 2, guess=guess[1])
    mass = phase.state("mass", lower=1e3, guess=guess[2])
    pitch = phase.control("pitch", lower=-1.5, upper=1.5, guess=0.7) if thrust else 0
    relief = velocity[0] ** 2 / 6.4e6  # what the Earth's curvature takes off gravity
    phase.set_der(altitude, velocity[1])
    phase.set_der(velocity, thrust / mass * ca.vertcat(ca.cos(pitch), ca.sin(pitch)) + ca.vertcat(0, relief - G))
    phase.set_der(mass, -thrust / EXHAUST)
    return altitude, velocity, mass


ocp = control.Problem(150.0, name="first stage")
ocp.subject_to(ocp.initial(fly(ocp, 1.5e6, (3e4, 1e3, 6e4))) == [0, 0, 0, LIFT_OFF])

upper = ocp.phase("second stage", duration=(10, 200, 400))
altitude, velocity, mass = fly(upper, 2.5e5, (1.5e5, [5e3, 500], 1.5e4))  # namesakes are continuous
upper.jump(mass, -BOOSTER)
ocp.subject_to(upper.final([altitude, velocity]) == [200e3, 7800, 0])

fall = ocp.phase("booster", duration=(10, 300, 1000), after=ocp)  # a branch
height, _, empty = fly(fall, 0, (1e5, [2e3, 0], BOOSTER))
fall.jump(empty, BOOSTER - empty)
ocp.subject_to(fall.final(height) == 10e3)

ocp.minimize(-upper.final(mass))
solution = ocp.solve(control.Adaptive())
assert solution.success, solution.message
print(f"{-solution.objective:.0f} kg are in orbit after {solution.phase('second stage').final_time:.1f} s")
solution.plot("altitude", "mass", "pitch")
plt.savefig("launch.png")
plt.show()
