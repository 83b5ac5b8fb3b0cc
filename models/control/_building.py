"""A house with a heat pump in discrete time, for a closed loop in which only the air's temperature is measured.

Time is in hours and power in kW. The states are the air, the walls and an unknown heat gain.
"""

import casadi as ca
import numpy as np

PERIOD, HORIZON, WINDOW, STEPS = 0.5, 48, 12, 96
START, PRIOR = np.array([19.0, 17.0, 0.6]), (np.array([19.0, 19.0, 0.0]), np.array([1.0, 4.0, 1.0]))
MEASUREMENT_NOISE, PROCESS_NOISE = 0.05**2, np.array([1e-3, 1e-4, 1e-4])
MOST_POWER, COOLEST, DISCOMFORT, MOVE_WEIGHT = 4.0, 20.0, 5.0, 0.01


def outside(hours):
    return 2 - 5 * np.cos(2 * np.pi * (hours - 4) / 24)


def price(hours):
    return np.select([(hours % 24 >= 16) & (hours % 24 < 20), hours % 24 >= 7], [0.45, 0.25], 0.12)


def advance(state, power, outside):
    def slope(x):
        heat, to_walls = 0.45 * 318 / (45 - outside) * power / (1 + 0.05 * power), 1.2 * (x[0] - x[1])
        air = (heat + x[2] - to_walls - 0.1 * (x[0] - outside)) / 2
        return ca.vertcat(air, (to_walls - 0.15 * (x[1] - outside)) / 15, 0)

    return state + PERIOD * slope(state + PERIOD / 2 * slope(state))
