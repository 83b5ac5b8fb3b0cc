"""Linear MPC of six masses on springs, with limits on their positions and on three forces."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from _matrices import quadratic_program

MASSES, FORCES, PERIOD = 6, 3, 0.3
STATES = 2 * MASSES


def problem(stages=60):
    rate = np.zeros((STATES + FORCES, STATES + FORCES))
    rate[:MASSES, MASSES:STATES] = np.eye(MASSES)
    rate[MASSES:STATES, :MASSES] = np.eye(MASSES, k=1) + np.eye(MASSES, k=-1) - 2 * np.eye(MASSES)
    rate[MASSES:STATES:2, STATES:] = np.eye(FORCES)
    step = scipy.linalg.expm(PERIOD * rate)[:STATES]
    dynamics, push = step[:, :STATES], step[:, STATES:]

    on_states = sp.eye(stages * STATES) - sp.kron(sp.eye(stages, k=-1), dynamics)
    rows = sp.hstack([on_states, -sp.kron(sp.eye(stages), push)])
    start = np.r_[2 * np.cos(2.0 * np.arange(MASSES)), np.zeros(MASSES)]
    right = np.r_[dynamics @ start, np.zeros((stages - 1) * STATES)]
    limit = np.r_[np.full(stages * STATES, 4.0), np.full(stages * FORCES, 0.5)]
    return quadratic_program(sp.eye(len(limit)), np.zeros(len(limit)), rows, right, right, -limit, limit)
