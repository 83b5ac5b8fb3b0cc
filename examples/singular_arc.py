"""The Aly-Chan problem, whose cost barely depends on the control.

Collocation finds the right cost with a control that rings. The finite-element penalty finds u = -sin t.
"""

import matplotlib.pyplot as plt
import numpy as np

from casppd import control

ocp = control.Problem(final_time=np.pi / 2)
x, u = ocp.state("x", 3), ocp.control("u", lower=-1, upper=1)
ocp.set_der(x, [x[1], u, (x[1] ** 2 - x[0] ** 2) / 2])
ocp.subject_to(ocp.initial(x) == [0, 1, 0])
ocp.minimize(ocp.final(x[2]))

t = np.linspace(0, np.pi / 2, 2001)
figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(7, 4.5), height_ratios=[3, 2], layout="constrained")
for name, scheme in (("Radau collocation", control.Radau), ("finite-element penalty", control.FiniteElements)):
    found = ocp.transcribe(scheme(elements=10, degree=10)).solve(opts={"ppd.print_level": 0}).value(u, t)
    error = np.abs(found + np.sin(t))
    inner = error[200:-200].max()
    print(f"{name}: error in u {np.sqrt(np.mean(error**2)):.1e} rms, {inner:.1e} outside the first and last element")
    top.plot(t, found, label=name)
    bottom.semilogy(t, error)

top.plot(t, -np.sin(t), "k--", linewidth=1, label="exact: -sin t")
top.set(ylabel="control u", title="A singular arc under both transcriptions")
top.legend()
bottom.set(xlabel="t", ylabel="error", ylim=(1e-6, 3))
figure.savefig("singular_arc.png")
plt.show()
