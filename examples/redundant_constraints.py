"""The rotation that best fits noisy points. R'R = I and det R = 1 are ten equations in nine unknowns."""

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial.transform import Rotation

import casppd

turn = np.linspace(0, 4 * np.pi, 60)
helix = np.array([np.cos(turn), np.sin(turn), turn / 4])
measured = Rotation.from_rotvec([0.4, 0.9, -0.3]).as_matrix() @ helix
measured += 0.05 * np.random.default_rng(0).standard_normal(helix.shape)

R = ca.SX.sym("R", 3, 3)
rows = ca.vertcat(ca.vec(R.T @ R - np.eye(3)), ca.det(R) - 1)
nlp = {"x": ca.vec(R), "f": ca.sumsqr(R @ helix - measured), "g": rows}

for name in ("ipopt", "ppd"):
    solver = casppd.nlpsol("fit", name, nlp, {"print_time": False, "ppd.print_level": 0})
    result = solver(x0=np.eye(3).ravel(), lbg=0, ubg=0)
    print(f"{name}: {solver.stats()['return_status']}")

axes = plt.figure().add_subplot(projection="3d")
axes.plot(*helix, color="lightgrey", label="model")
axes.plot(*measured, ".", label="measured")
axes.plot(*result["x"].reshape((3, 3)).full() @ helix, label="rotated model")
axes.legend()
plt.savefig("redundant_constraints.png")
plt.show()
