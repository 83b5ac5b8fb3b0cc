"""Limited-memory BFGS, for problems without a Hessian.

H = sigma I + sum(u u') - sum(v v'), with u and v in the border of the KKT system.
"""

import numpy as np

from casppd.arrays import NOISE, Floats, FloatTable, copy, fill
from casppd.compilation import kernel, record, subroutine
from casppd.solver.state.form import Form
from casppd.solver.state.point import Point

MEMORY = 10
DAMPING = 0.2  # Powell's: the least share of the present curvature that an update keeps
SMALLEST_SIGMA, LARGEST_SIGMA = NOISE, 1.0 / NOISE


@subroutine
def _dot(left: Floats, right: Floats) -> float:
    total = 0.0
    for j in range(len(left)):
        total += left[j] * right[j]
    return total


@record
class LimitedMemoryBFGS:
    _form: Form
    _steps: FloatTable  # this and the next are rings, with a spare row for the pair that is being formed
    _changes: FloatTable
    _pairs: int
    _terms: FloatTable  # the border, which others may overwrite
    _border: FloatTable
    _expected: Floats
    _sigma: float
    _has_previous: bool
    _z: Floats  # this and the next two at the previous point
    _gradient: Floats
    _jacobian: Floats

    def __init__(self, form: Form) -> None:
        self._form, self._border, core = form, form.kkt.border, form.kkt.border.shape[1]
        self._steps, self._changes = np.zeros((2, MEMORY + 1, core))
        self._terms, self._expected = np.zeros((2 * MEMORY, core)), np.empty(core)
        self._z, self._gradient, self._jacobian = np.empty(form.n), np.empty(form.n), np.empty(len(form.kkt.jacobian))

    @kernel
    def reset(self) -> None:
        self._pairs = 0
        self._sigma = 1.0
        self._has_previous = False
        for k in range(len(self._terms)):
            fill(self._terms[k], 0.0)

    @kernel
    def load(self, point: Point) -> None:
        """Learn from the step to `point`, where the form is differentiated, and fill in the Hessian."""
        form, kkt = self._form, self._form.kkt
        if self._has_previous:
            self._learn(point)
        self._has_previous = True
        copy(point.z, self._z)
        copy(form.gradient, self._gradient)
        copy(kkt.jacobian, self._jacobian)
        form.load_hessian(point)
        for k in range(2 * MEMORY):
            copy(self._terms[k], self._border[k])
        for j in range(len(self._expected)):
            kkt.hessian[j] = self._sigma

    @kernel
    def _curvature(self, step: Floats, pairs: int) -> float:
        """step' H step with the first pairs, which leaves H step in `_expected`."""
        expected, sigma = self._expected, self._sigma
        for j in range(len(step)):
            expected[j] = sigma * step[j]
        for k in range(pairs):
            added, removed = self._terms[k], self._terms[MEMORY + k]
            plus, minus = _dot(added, step), _dot(removed, step)
            for j in range(len(step)):
                expected[j] += plus * added[j] - minus * removed[j]
        return _dot(step, expected)

    @subroutine
    def _learn(self, point: Point) -> None:
        form, matrix, spare = self._form, self._form.kkt.matrix, self._pairs % (MEMORY + 1)
        step, change, jacobian = self._steps[spare], self._changes[spare], form.kkt.jacobian
        for j in range(len(step)):
            step[j], change[j] = point.z[j] - self._z[j], form.gradient[j] - self._gradient[j]
        for k in range(len(jacobian) - len(matrix.singleton)):
            at = matrix.jacobian_start + k
            change[matrix.column[at]] += (jacobian[k] - self._jacobian[k]) * point.y[matrix.row[at] - form.n]
        modelled, observed = self._curvature(step, min(self._pairs, MEMORY)), _dot(step, change)
        if not modelled > 0.0:
            return
        length = _dot(step, step)
        steepness = np.sqrt(_dot(change, change) / length)
        if observed < DAMPING * modelled:
            share = (1.0 - DAMPING) * modelled / (modelled - observed)
            for j in range(len(step)):
                change[j] = share * change[j] + (1.0 - share) * self._expected[j]
        self._pairs += 1
        # Sigma stands for all other directions too, and a negative curvature says nothing of those.
        # Were it to fall with each such step, the steps would grow until one of them leaves the model's range.
        is_bent_down = observed < 0.0
        sigma = max(self._sigma, steepness) if is_bent_down else _dot(step, change) / length
        self._sigma = min(max(sigma, SMALLEST_SIGMA), LARGEST_SIGMA)
        self._rebuild()

    @subroutine
    def _rebuild(self) -> None:
        oldest = max(0, self._pairs - MEMORY)
        for k in range(self._pairs - oldest):
            step, change = self._steps[(oldest + k) % (MEMORY + 1)], self._changes[(oldest + k) % (MEMORY + 1)]
            added, removed, modelled = self._terms[k], self._terms[MEMORY + k], self._curvature(step, k)
            if modelled > 0.0:
                plus, minus = 1.0 / np.sqrt(_dot(step, change)), 1.0 / np.sqrt(modelled)
                for j in range(len(step)):
                    added[j], removed[j] = plus * change[j], minus * self._expected[j]
            else:
                fill(added, 0.0)
                fill(removed, 0.0)
