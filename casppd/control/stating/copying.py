"""Copies keep their symbols, which a pickle cannot."""

import copy
from typing import Any


class Copyable:
    def __copy__(self) -> Any:
        clone = object.__new__(type(self))
        vars(clone).update(vars(self))
        return clone

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        clone = memo[id(self)] = object.__new__(type(self))
        vars(clone).update(copy.deepcopy(vars(self), memo))
        return clone
