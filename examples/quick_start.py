"""Opti as you know it, with one line changed: a hanging chain that rests on a slope."""

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np

import casppd

LINKS, LENGTH = 40, 5.0

opti = casppd.Opti()  # instead of casadi.Opti()
joints = opti.variable(2, LINKS + 1)
x, height = joints[0, :], joints[1, :]
opti.minimize(ca.sum2(height))
opti.subject_to(ca.sum1(ca.diff(joints, 1, 1) ** 2) == (LENGTH / LINKS) ** 2)
opti.subject_to([joints[:, 0] == [-2, 1], joints[:, -1] == [2, 1]])
opti.subject_to(ground := height >= 0.1 * x)
opti.set_initial(x, np.linspace(-2, 2, LINKS + 1))
opti.set_initial(height, 1)
opti.solver("ppd")  # or "ipopt", to compare
sol = opti.solve()

# The multiplier of the ground constraint is the force with which the ground carries a joint.
resting = sol.value(opti.dual(ground)) > 1e-4
plt.plot(sol.value(x), sol.value(height), ".-", label="chain")
plt.plot(sol.value(x)[resting], sol.value(height)[resting], "o", label="resting on the ground")
plt.fill_between([-2, 2], [-0.2, 0.2], -0.4, color="lightgrey")
plt.legend()
plt.savefig("quick_start.png")
plt.show()
