"""A fit with confidence bands: a drug's concentration after one dose, from twelve noisy samples."""

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np

import casppd

NOISE = 0.25  # the assay's standard deviation, in mg/L
DEVIATIONS = 1.96  # which hold 95% of a normal distribution


def concentration(t, amplitude, absorption, elimination):
    return amplitude * (ca.exp(-elimination * t) - ca.exp(-absorption * t))


times = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 10, 12, 16])
samples = concentration(ca.DM(times), 8, 1.2, 0.2) + NOISE * np.random.default_rng(1).standard_normal(len(times))

opti = casppd.Opti()
unknowns = opti.variable(3)
amplitude, absorption, elimination = ca.vertsplit(unknowns)
opti.subject_to([elimination >= 0, absorption >= elimination])
opti.set_initial(unknowns, [5, 2, 0.1])
misses = concentration(ca.DM(times), amplitude, absorption, elimination) - samples
opti.minimize(ca.sumsqr(misses / NOISE) / 2)  # the negative log-likelihood
opti.solver("ppd", {}, {"print_level": 0})
solution = opti.solve()

half_life = ca.log(2) / elimination
margin = DEVIATIONS * np.sqrt(solution.covariance(half_life))
print(f"The half-life is {solution.value(half_life):.2f} +- {margin:.2f} hours.")

t = np.linspace(0, 20, 101)
curve = concentration(ca.DM(t), amplitude, absorption, elimination)
fitted = solution.value(curve)
variance = np.diag(solution.covariance(curve))

_, axes = plt.subplots(figsize=(7, 3.8), layout="constrained")
for label, own_variance in (("a further sample", variance + NOISE**2), ("the curve", variance)):
    band = DEVIATIONS * np.sqrt(own_variance)
    axes.fill_between(t, fitted - band, fitted + band, alpha=0.3, label=f"95% band of {label}")
axes.plot(t, fitted, color="black", label="fit")
axes.plot(times, samples.full(), "o", color="black", label="samples")
axes.set(xlabel="hours", ylabel="mg/L")
axes.legend()
plt.savefig("confidence_bands.png")
plt.show()
