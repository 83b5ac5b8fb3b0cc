"""How the user's numbers are to be read. The standard form applies this, so all else stays in the user's terms."""

import numpy as np

from casppd.arrays import Floats
from casppd.compilation import record

INFINITE_BOUND = 1e19  # and beyond, as in Ipopt


@record
class Conventions:
    sign: float  # of the objective in what is minimised
    lowest: float  # a bound at or beyond these two is none, unless it is one side of an equality
    highest: float
    is_scaled: bool  # whether the next two hold anything
    variable_size: Floats  # as the user has stated it
    row_factor: Floats  # by which the user would multiply each row

    def __init__(self, n: int, m: int, sign: float, lowest: float, highest: float) -> None:
        self.sign = sign
        self.lowest, self.highest = lowest, highest
        self.is_scaled = False
        self.variable_size, self.row_factor = np.ones(n), np.ones(m)
