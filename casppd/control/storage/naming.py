"""Vectors by the names of their quantities, and schemes, as the pickles of controllers and estimators hold them."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from casppd.arrays import Floats
from casppd.control.meshes.schemes import Radau, Scheme, Shooting
from casppd.control.stating.quantity import Quantity

Named = dict[str, Floats]


def by_name(quantities: Iterable[Quantity], stacked: Floats) -> Named:
    """The first axis has the entries of one quantity after the other."""
    named, first = {}, 0
    for quantity in quantities:
        named[quantity.name] = stacked[first : first + quantity.size].copy()
        first += quantity.size
    return named


def in_order(quantities: Iterable[Quantity], named: Named) -> Floats:
    parts = [named[quantity.name] for quantity in quantities]
    return np.concatenate(parts) if parts else np.zeros(0)


def pack_scheme(scheme: Scheme) -> tuple[str, Floats, int]:
    if isinstance(scheme, Shooting):
        return "shooting", scheme.mesh, scheme.steps
    return "radau", scheme.mesh, scheme.degree


def unpack_scheme(stored: Any) -> Scheme:
    kind, mesh, detail = stored
    return Shooting(mesh, detail) if kind == "shooting" else Radau(mesh, detail)
