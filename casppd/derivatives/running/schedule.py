"""Listing the steps of a program: blocks of a pattern's copies, ranges of linear terms, and calls of CasADi."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casppd.arrays import Floats, IndexTable, Indices, IntegerTable, as_indices
from casppd.derivatives.evaluator import Buffered
from casppd.derivatives.patterns.pattern import Pattern
from casppd.derivatives.patterns.pieces import Terms
from casppd.derivatives.running.assembler import FIELDS, Tape, assemble
from casppd.derivatives.running.interpreter import COLUMNS, SHARED, Code
from casppd.linalg.crew import Crew
from casppd.linalg.lanes import ceil_divide, round_up

BLOCK = 128  # copies that one dispatch serves, at most
NO_TERMS = Terms(as_indices([]), as_indices([]), np.zeros(0))

Call = Callable[[Floats, Floats, Crew], None]  # given the source and the target


class Job(NamedTuple):
    """What a pattern computes, where its inputs are, and where each result of each copy is added."""

    pattern: Pattern
    what: int
    gather: int  # the start of its table
    scatter: IndexTable


class Inputs(NamedTuple):
    """What all programs of a problem read."""

    source: Floats
    gather: Indices
    tables: Floats


class _Step(NamedTuple):
    """The interpreter's columns, but for the last."""

    begin: int
    end: int
    copies: int = 0
    stride: int = 0
    gather: int = 0
    scatter: int = 0
    outputs: int = 0


class _ByCasadi:
    """A piece that only CasADi can evaluate. It holds the GIL meanwhile, so the threads are its own."""

    def __init__(self, function: ca.Function, is_worth_threads: bool) -> None:
        self._function, self._is_worth_threads = function, is_worth_threads
        self._maps: dict[tuple[int, int], Buffered] = {}

    def _mapped(self, copies: int, threads: int) -> Buffered:
        if (copies, threads) not in self._maps:
            sharing = ("thread", min(threads, copies)) if threads > 1 else ()
            self._maps[copies, threads] = Buffered(self._function.map(copies, *sharing))
        return self._maps[copies, threads]

    def run(self, gather: Any, scatter: Any, source: Floats, target: Floats, crew: Crew) -> None:
        """For independent copies, which have a column of each table."""
        mapped = self._mapped(gather.shape[1], crew.threads if self._is_worth_threads else 1)
        source.take(gather.T.ravel(), out=mapped.inputs[0])
        mapped.run()
        np.add.at(target, scatter.T.ravel(), mapped.outputs[0])


def _runs(levels: Any) -> list[tuple[int, int]]:
    """Where each run of equal values begins and ends."""
    if not len(levels):
        return []
    changes = (levels[1:] != levels[:-1]).nonzero()[0] + 1
    return list(itertools.pairwise([0, *changes.tolist(), len(levels)]))


def with_shared_rows_marked(table: IndexTable) -> Indices:
    marked = np.array(table, np.uint32, order="C")
    marked[(table == table[:, :1]).all(axis=1)] |= np.uint32(SHARED)
    return marked.ravel()


class Schedule:
    """With a `direction` the steps go through the levels: upwards if that is 1, and downwards if it is -1."""

    def __init__(self, inputs: Inputs, direction: int) -> None:
        self._inputs, self._direction = inputs, direction
        self._steps: list[tuple[int, _Step | Call]] = []  # each with the rank by which they are sorted
        self._terms = NO_TERMS
        self._tapes: list[Tape] = []
        self._scatters: list[Indices] = []
        self._instructions = self._scattered = 0
        self.work_size = 0  # of the registers of the largest step

    def add_linear_terms(self, terms: Terms, levels: Any) -> None:
        """They are in the order of their levels."""
        self._terms = terms
        for begin, end in _runs(levels):
            self._steps.append((self._direction * int(levels[begin]), _Step(begin, end)))

    def add(self, job: Job) -> None:
        if not job.scatter.size:
            return
        runs = _runs(job.pattern.levels) if self._direction else [(0, job.pattern.copies)]
        if job.pattern.opaque:
            self._add_calls(job, runs, job.pattern.opaque.is_worth_threads)
        else:
            self._add_blocks(job, runs)

    def _rank(self, pattern: Pattern, copy: int) -> int:
        return self._direction * int(pattern.levels[copy])

    def _add_calls(self, job: Job, runs: list[tuple[int, int]], is_worth_threads: bool) -> None:
        piece, copies = job.pattern.function(job.what), job.pattern.copies
        function = _ByCasadi(piece, is_worth_threads)
        gather = self._inputs.gather[job.gather : job.gather + piece.nnz_in() * copies].reshape(-1, copies)
        for begin, end in runs:
            call = functools.partial(function.run, gather[:, begin:end], job.scatter[:, begin:end])
            self._steps.append((self._rank(job.pattern, begin), call))

    def _add_blocks(self, job: Job, runs: list[tuple[int, int]]) -> None:
        tape = assemble(job.pattern.graph(job.what))
        for begin, end in runs:
            # A run's blocks are of even size, which leaves no small last one.
            blocks = ceil_divide(end - begin, BLOCK)
            size = round_up(ceil_divide(end - begin, blocks))
            self.work_size = max(self.work_size, tape.registers * size)
            for first in range(begin, end, size):
                step = _Step(
                    begin=self._instructions,
                    end=self._instructions + len(tape.instructions),
                    copies=min(size, end - first),
                    stride=job.pattern.copies,
                    gather=job.gather + first,
                    scatter=self._scattered + first,
                    outputs=len(job.scatter),
                )
                self._steps.append((self._rank(job.pattern, first), step))
        self._tapes.append(tape)
        self._scatters.append(with_shared_rows_marked(job.scatter))
        self._instructions += len(tape.instructions)
        self._scattered += job.scatter.size

    def _in_order(self) -> tuple[IntegerTable, list[tuple[int, Call]]]:
        rows, calls, staged = list[tuple[int, ...]](), [], 0
        for _, step in sorted(self._steps, key=lambda ranked: ranked[0]):
            if isinstance(step, _Step):
                rows.append((*step, staged))
                staged += step.outputs * round_up(step.copies)
            else:
                calls.append((len(rows), step))
        return np.array(rows, np.int64).reshape(-1, len(COLUMNS)), calls

    def finish(self) -> tuple[Code, list[tuple[int, Call]]]:
        """The interpreter's code, and each call of CasADi with the number of steps that come before it."""
        steps, calls = self._in_order()
        instructions = np.concatenate(
            [np.zeros((0, len(FIELDS)), np.uint32), *(tape.instructions for tape in self._tapes)]
        )
        numbers = np.concatenate([np.zeros((0, 2)), *(tape.numbers for tape in self._tapes)])
        scatter = np.concatenate([as_indices([]), *self._scatters])
        return Code(
            steps, instructions, numbers, self._inputs.tables, self._inputs.gather, scatter, *self._terms
        ), calls
