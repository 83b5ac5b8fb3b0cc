"""Limited-memory BFGS, for problems whose Hessian CasADi cannot form.

H = sigma I + sum(u u') - sum(v v'), with u and v in the border of the KKT system.
"""

from collections import deque

import numpy as np

from casppd.arrays import Floats
from casppd.solver.state.form import Form
from casppd.solver.state.point import Point

MEMORY = 10
DAMPING = 0.2  # Powell's: the least share of the present curvature that an update keeps
SIGMA_RANGE = (1e-8, 1e8)


class LimitedMemoryBFGS:
    def __init__(self, form: Form) -> None:
        self._form = form
        self._core = form.kkt.border.shape[1]
        self._pairs: deque[tuple[Floats, Floats]] = deque(maxlen=MEMORY)
        self._previous: tuple[Floats, Floats, Floats] | None = None
        self._sigma = 1.0

    def load(self, point: Point) -> None:
        """Learn from the step to `point`, where the form is differentiated, and fill in the Hessian."""
        form, kkt, core = self._form, self._form.kkt, self._core
        if self._previous is not None:
            z, gradient, jacobian = self._previous
            entries = slice(kkt.matrix.jacobian_start, kkt.matrix.jacobian_end)
            weighted = (kkt.jacobian - jacobian) * point.y[kkt.matrix.row[entries] - form.n]
            change = form.gradient - gradient + np.bincount(kkt.matrix.column[entries], weighted, form.n)
            self._learn((point.z - z)[:core], change[:core])
        self._previous = point.z.copy(), form.gradient.copy(), kkt.jacobian.copy()
        form.load_hessian(point)
        self._rebuild()
        kkt.hessian[:core] = self._sigma

    def _product(self, step: Floats) -> Floats:
        added, removed = np.split(self._form.kkt.border, 2)
        return self._sigma * step + (added @ step) @ added - (removed @ step) @ removed

    def _learn(self, step: Floats, change: Floats) -> None:
        self._rebuild()
        expected = self._product(step)
        modelled, observed = float(step @ expected), float(step @ change)
        if not modelled > 0.0:
            return
        if observed < DAMPING * modelled:
            share = (1.0 - DAMPING) * modelled / (modelled - observed)
            change = share * change + (1.0 - share) * expected
        self._pairs.append((step, change))
        self._sigma = float(np.clip(step @ change / (step @ step), *SIGMA_RANGE))

    def _rebuild(self) -> None:
        border = self._form.kkt.border
        border.fill(0.0)
        for k, (step, change) in enumerate(self._pairs):
            expected = self._product(step)
            modelled = step @ expected
            if modelled > 0.0:
                border[k] = change / np.sqrt(step @ change)
                border[MEMORY + k] = expected / np.sqrt(modelled)
