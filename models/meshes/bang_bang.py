"""Move a cart with drag from rest to rest in the least time: the midpoint rule, with a force that switches once."""

import casadi as ca
import numpy as np

SIZES = (100, 1000, 10_000)


def problem(steps=SIZES[0]):
    place, speed = ca.MX.sym("place", steps + 1), ca.MX.sym("speed", steps + 1)
    force, duration = ca.MX.sym("force", steps), ca.MX.sym("duration")
    h, mean_speed = duration / steps, (speed[1:] + speed[:-1]) / 2
    motion = ca.vertcat(ca.diff(place) - h * mean_speed, ca.diff(speed) - h * (force - 0.3 * mean_speed**2))
    rows = ca.vertcat(motion, place[0], speed[0], place[-1] - 2, speed[-1])
    free, strongest = np.full(2 * steps + 2, np.inf), np.ones(steps)
    guess = np.r_[np.linspace(0, 2, steps + 1), np.ones(steps + 1), np.zeros(steps), 2]
    bounds = {"lbx": np.r_[-free, -strongest, 0.1], "ubx": np.r_[free, strongest, np.inf], "lbg": 0, "ubg": 0}
    return {"x": ca.vertcat(place, speed, force, duration), "f": duration, "g": rows}, {"x0": guess, **bounds}
