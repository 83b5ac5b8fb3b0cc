"""A heat pump keeps a house comfortable at the least cost, from one noisy thermometer.

The controller knows the tariff and a weather forecast. The estimator finds the temperature of the walls, and a heat
gain that the model lacks. Time is in hours, power in kW and heat capacity in kWh/K.
"""

import matplotlib.pyplot as plt
import numpy as np

from casppd import control

PERIOD, DAYS = 0.5, 3
HOURS = np.arange(24.0 * (DAYS + 1) + 1)
FORECAST = 2 - 5 * np.cos(2 * np.pi * (HOURS - 4) / 24)
PRICE = np.select([(HOURS % 24 >= 16) & (HOURS % 24 < 20), HOURS % 24 >= 7], [0.45, 0.25], 0.12)
COOLEST = np.where((HOURS % 24 >= 7) & (HOURS % 24 < 22), 20.0, 17.0)


def slopes(air, walls, power, outside, gain):
    performance = 0.45 * 318 / (45 - outside) / (1 + 0.05 * power)
    to_walls = 1.2 * (air - walls)
    return (performance * power + gain - to_walls - 0.1 * (air - outside)) / 2, (
        to_walls - 0.15 * (walls - outside)
    ) / 15


def house(length, declare_gain):
    ocp = control.Problem(final_time=length)
    air, walls, power = ocp.state("air", guess=20), ocp.state("walls", guess=18), ocp.control("power", lower=0, upper=4)
    outside = ocp.signal("outside", HOURS, FORECAST, "cubic")
    for state, slope in zip((air, walls), slopes(air, walls, power, outside, declare_gain(ocp)), strict=True):
        ocp.set_der(state, slope)
    return ocp, air, power


ocp, air, power = house(24, lambda ocp: ocp.parameter("gain", value=0))
ocp.subject_to([air >= ocp.signal("coolest", HOURS, COOLEST, "hold"), air <= 23], penalty=5)  # for a kelvin-hour
ocp.subject_to([ocp.der(power) <= 2, ocp.der(power) >= -2])
ocp.minimize(ocp.integral(ocp.signal("price", HOURS, PRICE, "hold") * power))
controller = ocp.controller(control.Radau(48, 2))

ocp, air, _ = house(6, lambda ocp: ocp.variable("gain"))
estimator = ocp.estimator(control.Radau(12, 2), air, 0.05**2, [1e-3, 1e-4], prior=([19, 19, 0], [1, 4, 1]))

random, times = np.random.default_rng(0), PERIOD * np.arange(DAYS * 48)
state, applied, history = np.array([19.0, 17.0]), None, []
for now in times:
    estimate = estimator.step(state[0] + random.normal(0, 0.05), applied, time=now)
    applied = controller.step(estimate, time=now, gain=estimator.value("gain"))
    history.append((*state, estimate[1], *applied))
    for _ in range(10):  # the real house, in which people and appliances give 0.6 kW
        state = state + PERIOD / 10 * np.array(slopes(*state, *applied, np.interp(now, HOURS, FORECAST), 0.6))
air, walls, estimated_walls, power = np.array(history).T
price = PRICE[times.astype(int)]
print(f"The bill is {PERIOD * price @ power:.2f}, and the gain is estimated as {estimator.value('gain'):.2f} kW")

figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(7, 4.5), layout="constrained")
top.fill_between(times, COOLEST[times.astype(int)], 23, step="post", color="0.9", label="comfort")
top.plot(times, air, label="air")
top.plot(times, walls, label="walls")
top.plot(times, estimated_walls, "k:", label="estimated")
top.set(ylabel="°C", ylim=(15.5, 25.5))
top.legend(ncols=4, loc="upper center")
bottom.step(times, power, where="post")
bottom.set(xlabel="hours", ylabel="power in kW")
tariff = bottom.twinx()
tariff.step(times, price, "C3:", where="post")
tariff.set_ylabel("price of a kWh", color="C3")
figure.savefig("building.png")
plt.show()
