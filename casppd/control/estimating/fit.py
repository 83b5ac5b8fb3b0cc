"""A window's samples with their estimates. Nothing here is changed once it is made."""

from typing import NamedTuple

import numpy as np

from casppd.arrays import Floats
from casppd.control.estimating.assumptions import Gaussian
from casppd.control.estimating.samples import Sample


class Path(NamedTuple):
    """Between the samples. The first axis of each array counts the intervals."""

    edges: Floats
    states: Floats  # by interval, element, point and entry. An interval's last point has the process noise in it.
    algebraics: Floats  # likewise
    noise: Floats  # in standard deviations
    lam_x: Floats
    lam_g: Floats

    @property
    def parts(self) -> int:
        return int(self.edges.shape[1]) - 1

    def of(self, intervals: slice) -> "Path":
        return Path._make(array[intervals] for array in self)

    def followed_by(self, later: "Path") -> "Path":
        return Path._make(map(np.concatenate, zip(self, later, strict=True)))


class Fit(NamedTuple):
    """In nominal sizes."""

    prior: Gaussian  # of the first sample's states and the variables
    samples: tuple[Sample, ...]
    first: Floats  # the states at the first sample
    variables: Floats
    path: Path

    @property
    def states(self) -> Floats:
        """A row for each sample."""
        return np.concatenate((self.first[None, :], self.path.states[:, -1, -1]))

    @property
    def present(self) -> Floats:
        return self.path.states[-1, -1, -1] if len(self.samples) > 1 else self.first
