"""An adaptive mesh: in this problem all happens within ten time units of the ends of a horizon of 1000."""

import matplotlib.pyplot as plt
import numpy as np

from casppd import control

ocp = control.Problem(final_time=1000.0)
x, u = ocp.state("x", guess=1), ocp.control("u")
ocp.set_der(x, u - x**3)
ocp.subject_to([ocp.initial(x) == 1, ocp.final(x) == 1.5])
ocp.minimize(ocp.integral(x**2 + u**2) / 2)
solution = ocp.solve(control.Adaptive(tolerance=1e-6))

_, axes = plt.subplots(2, 2, sharex="col", sharey="row", figsize=(7, 3.8), layout="constrained")
for (curve, meshes), window in zip(axes.T, [(0, 55), (945, 1000)], strict=True):
    t = np.linspace(*window, 600)
    curve.plot(t, solution.value(x, t))
    for number, step in enumerate(solution.refinements, 1):
        meshes.plot(step.mesh, np.full(len(step.mesh), number), "|", color="black")
    meshes.set(xlim=window, xlabel="t")
labels = [f"error {step.error:.0e}" for step in solution.refinements]
axes[0, 0].set_ylabel("x")
axes[1, 0].set_yticks(range(1, len(labels) + 1), labels)
axes[1, 0].invert_yaxis()
plt.savefig("refinement.png")
plt.show()
