"""Small dense symmetric matrices, inside kernels."""

import math

import numpy as np

from casppd.arrays import EPSILON, Floats, FloatTable
from casppd.compilation import subroutine

MOST_SHIFTS = 40  # for one eigenvalue, which needs two or three


@subroutine
def is_semidefinite(block: FloatTable, scratch: FloatTable, size: int) -> bool:
    """By Cholesky's method, which costs a fraction of the eigenvalues."""
    for i in range(size):
        for j in range(i + 1):
            rest = block[i, j]
            for k in range(j):
                rest -= scratch[i, k] * scratch[j, k]
            if i == j:
                if rest < 0.0:
                    return False
                scratch[i, i] = np.sqrt(rest)
            elif rest == 0.0:
                scratch[i, j] = 0.0
            elif scratch[j, j] == 0.0:
                return False
            else:
                scratch[i, j] = rest / scratch[j, j]
    return True


@subroutine
def _tridiagonalise(block: FloatTable, vectors: FloatTable, size: int, normal: Floats, image: Floats) -> None:
    """By Householder's reflections: block = vectors' T vectors, and T replaces the block."""
    for k in range(size - 2):
        length = 0.0
        for i in range(k + 2, size):
            length += block[k, i] * block[k, i]
        if length < EPSILON**4:
            continue
        length = -math.copysign(math.sqrt(length + block[k, k + 1] ** 2), block[k, k + 1])
        for i in range(k + 1, size):
            normal[i] = block[k, i]
        normal[k + 1] -= length
        weight, along, block[k, k + 1] = -1.0 / (length * normal[k + 1]), 0.0, length
        for i in range(k + 1, size):
            total = 0.0
            for j in range(k + 1, size):
                total += block[i, j] * normal[j]
            image[i] = weight * total
            along += image[i] * normal[i]
        for i in range(k + 1, size):
            image[i] -= weight * along / 2 * normal[i]
        for i in range(k + 1, size):
            for j in range(k + 1, size):
                block[i, j] -= normal[i] * image[j] + image[i] * normal[j]
        for j in range(size):
            total = 0.0
            for i in range(k + 1, size):
                total += normal[i] * vectors[i, j]
            for i in range(k + 1, size):
                vectors[i, j] -= weight * total * normal[i]


@subroutine
def _chase(values: Floats, links: Floats, vectors: FloatTable, size: int, low: int, high: int) -> None:
    """One implicit QR step with Wilkinson's shift, on rows low to high of a tridiagonal matrix."""
    half, link = (values[high - 1] - values[high]) / 2, links[high - 1]
    shift = values[high] - link * link / (half + math.copysign(math.sqrt(half * half + link * link), half))
    x, bulge = values[low] - shift, links[low]
    for k in range(low, high):
        radius = math.sqrt(x * x + bulge * bulge)
        c, s = (x / radius, bulge / radius) if radius else (1.0, 0.0)
        if k > low:
            links[k - 1] = radius
        first, second, link = values[k], values[k + 1], links[k]
        moved = s * (s * (second - first) + 2 * c * link)
        values[k], values[k + 1] = first + moved, second - moved
        links[k] = x = c * s * (second - first) + (c * c - s * s) * link
        if k + 1 < high:
            bulge, links[k + 1] = s * links[k + 1], c * links[k + 1]
        for j in range(size):
            a, b = vectors[k, j], vectors[k + 1, j]
            vectors[k, j], vectors[k + 1, j] = c * a + s * b, c * b - s * a


@subroutine
def diagonalise(block: FloatTable, vectors: FloatTable, size: int, values: Floats, links: Floats) -> None:
    """Leave the eigenvalues in `values` and the eigenvectors in rows (Golub and Van Loan 2013, 8.3)."""
    peak = 0.0
    for i in range(size):
        for j in range(size):
            vectors[i, j], peak = 1.0 if i == j else 0.0, max(peak, abs(block[i, j]))
    for i in range(size):
        for j in range(size):
            block[i, j] /= peak
    _tridiagonalise(block, vectors, size, values, links)
    for i in range(size):
        values[i], links[i] = block[i, i], block[i, min(i + 1, size - 1)]
    for high in range(size - 1, 0, -1):
        for _ in range(MOST_SHIFTS):
            low = high
            while low > 0 and abs(links[low - 1]) > EPSILON:
                low -= 1
            if low == high:
                break
            _chase(values, links, vectors, size, low, high)
    for i in range(size):
        values[i] *= peak
