"""A controller in a closed loop: a pendulum follows a reference that it knows ahead, though the model is 10% off."""

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np

from casppd import control

INTERVALS, PERIOD, STEPS = 20, 0.05, 120

ocp = control.Problem(final_time=INTERVALS * PERIOD)
angle, rate = ocp.state("angle"), ocp.state("rate")
torque = ocp.control("torque", lower=-12, upper=12)
reference = ocp.parameter("reference", value=0)
ocp.set_der(angle, rate)
ocp.set_der(rate, torque - 9.81 * ca.sin(angle))
ocp.minimize(ocp.integral(100 * (angle - reference) ** 2 + rate**2 + 0.01 * torque**2))
controller = ocp.controller(control.Shooting(INTERVALS), deadline=PERIOD)

times = PERIOD * np.arange(STEPS + INTERVALS)
wanted = np.where(times % 4 < 2, 1.0, -0.5)
state, history, fallbacks = np.zeros(2), [], 0
for k in range(STEPS):
    (applied,) = controller.step(state, reference=wanted[k : k + INTERVALS + 1])
    fallbacks += controller.stats()["fallback"]
    history.append((state[0], applied))
    for _ in range(10):  # the plant
        state = state + PERIOD / 10 * np.array([state[1], applied - 1.1 * 9.81 * np.sin(state[0])])
print(f"{fallbacks} of {STEPS} steps failed or were late")

_, (top, bottom) = plt.subplots(2, sharex=True, layout="constrained")
top.plot(times[:STEPS], np.array(history)[:, 0], times[:STEPS], wanted[:STEPS], ":")
bottom.step(times[:STEPS], np.array(history)[:, 1], where="post")
top.set_ylabel("angle")
bottom.set(xlabel="t", ylabel="torque")
plt.savefig("controller.png")
plt.show()
