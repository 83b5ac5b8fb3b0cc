"""A state constraint: turn a moving mass round, with the least effort, before it reaches a wall."""

import matplotlib.pyplot as plt

from casppd import control

axes = None
for wall in (0.25, 0.15, 0.08):
    ocp = control.Problem(final_time=1.0)
    position, speed = ocp.state("position", upper=wall), ocp.state("speed")
    force = ocp.control("force")
    ocp.set_der(position, speed)
    ocp.set_der(speed, force)
    ocp.subject_to([ocp.initial([position, speed]) == [0, 1], ocp.final([position, speed]) == [0, -1]])
    ocp.minimize(ocp.integral(force**2) / 2)

    solution = ocp.solve(control.Radau(elements=50, degree=3), opts={"ppd.print_level": 0})
    print(f"wall at {wall}: {solution}")
    axes = solution.plot(axes=axes, label=f"wall at {wall}")

plt.savefig("state_constraint.png")
plt.show()
