"""Compiled code among Python objects: fields, methods, exceptions and reference counts."""

import enum
import gc
import sys
import tracemalloc
from typing import NamedTuple

import numpy as np
import pytest
from helpers import hs71, ppd

from casppd.arrays import Floats
from casppd.compilation import build, cache, kernels, linker, record
from casppd.compilation.declarations import Kernel


class Sign(enum.IntEnum):
    NEGATIVE, POSITIVE = range(2)


class Report(NamedTuple):
    total: float
    sign: Sign


@record
class Account:
    entries: Floats
    limit: float | None
    last: Report | None
    partner: "Account | None"

    def __init__(self, entries, limit=None):
        self.entries, self.limit, self.last, self.partner = np.array(entries, float), limit, None, None

    def refuse(self, total: float) -> None:
        raise OverflowError(total)

    @kernels.kernel
    def add_up(self) -> Report:
        total = 0.0
        for entry in self.entries:
            total += entry
        if self.limit is not None and total > self.limit:
            self.refuse(total)
        self.last = report = Report(total, Sign.NEGATIVE if total < 0.0 else Sign.POSITIVE)
        return report

    @kernels.kernel
    def join(self, other: "Account") -> float:
        self.partner = other
        return self.add_up().total + other.add_up().total


pytestmark = pytest.mark.machine_code
# The cache is keyed on the package's sources, which these kernels are not among.
OWN_KERNELS: list[Kernel] = kernels.waiting.pop(__name__)


@pytest.fixture(scope="module", autouse=True)
def compiled():
    linker.link([build.object_code(build.write_module(OWN_KERNELS), linker.target_machine())])
    for each in OWN_KERNELS:
        each.point_at(linker.function(each.symbol))


def test_fields_are_shared_with_python():
    account = Account([1, -4])
    assert account.add_up() == account.last == (-3, Sign.NEGATIVE)
    assert type(account.last) is Report and account.last.sign is Sign.NEGATIVE
    account.entries = np.array([2.0, 3.0, 4.0])
    assert account.add_up().total == 9


def test_an_exception_passes_through_compiled_callers():
    account, other = Account([1]), Account([5], limit=2.0)
    with pytest.raises(OverflowError, match="5.0"):
        account.join(other)
    other.limit = None
    assert other.last is None and account.join(other) == 6


def test_the_number_of_arguments_is_checked():
    with pytest.raises(TypeError):
        Account([1]).join()


def test_a_field_owns_one_reference():
    account, other = Account([1]), Account([2])
    before = sys.getrefcount(other)
    for _ in range(5):
        account.join(other)
    held = sys.getrefcount(other)
    account.join(Account([3]))
    assert (held, sys.getrefcount(other)) == (before + 1, before)


def test_solves_leave_no_objects_behind():
    (nlp, arguments), sizes = hs71(), []
    solver = ppd(nlp)
    tracemalloc.start()
    for _ in range(3):
        for _ in range(100):
            solver(**arguments)
        gc.collect()
        ours = tracemalloc.take_snapshot().filter_traces([tracemalloc.Filter(True, str(cache.PACKAGE / "*"))])
        sizes.append(len(ours.traces))
    tracemalloc.stop()
    assert sizes[1] > 0 and sizes[2] - sizes[1] < 50
