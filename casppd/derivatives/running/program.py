"""The steps that compute one thing, such as the Jacobian, for all copies of all patterns."""

import functools
import itertools
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casppd.arrays import Floats, Indices, as_indices
from casppd.compilation import kernel, record
from casppd.derivatives.evaluator import Buffered
from casppd.derivatives.patterns.pattern import Pattern
from casppd.derivatives.patterns.pieces import Terms
from casppd.derivatives.running import interpreter
from casppd.derivatives.running.assembler import INSTRUCTION, assemble
from casppd.derivatives.running.interpreter import ADD_UP, BEGIN, COMPUTE, COPIES, END, OUTPUTS, SHARED, STAGE, Code
from casppd.linalg.crew import ALONE, Crew
from casppd.linalg.lanes import WIDTH, aligned_zeros

BLOCK = 128  # copies that one dispatch serves, at most
LEAST_SHARED_WORK = 1_000_000  # instructions times copies, for which waking a thread pays


class Job(NamedTuple):
    """What a pattern computes, where its inputs are, and where each result of each copy is added."""

    pattern: Pattern
    what: int
    gather: int  # the start of its table
    scatter: Any


class Inputs(NamedTuple):
    """What all programs of a problem read."""

    source: Floats
    gather: Indices
    tables: Floats


class _ByCasadi:
    """A piece that only CasADi can evaluate. It holds the GIL meanwhile, so the threads are its own."""

    def __init__(self, function: ca.Function, is_worth_threads: bool) -> None:
        self._function, self._is_worth_threads = function, is_worth_threads
        self._maps: dict[tuple[int, int], Buffered] = {}

    def run(self, gather: Any, scatter: Any, source: Floats, target: Floats, crew: Crew) -> None:
        """For independent copies, which have a column of each table."""
        key = copies, threads = gather.shape[1], crew.threads if self._is_worth_threads else 1
        if key not in self._maps:
            shared = ("thread", min(threads, copies)) if threads > 1 else ()
            self._maps[key] = Buffered(self._function.map(copies, *shared))
        mapped = self._maps[key]
        source.take(gather.T.ravel(), out=mapped.inputs[0])
        mapped.run()
        np.add.at(target, scatter.T.ravel(), mapped.outputs[0])


def _runs(levels: Any) -> tuple[Any, Any]:
    """The start and the length of each run of equal values."""
    starts = np.flatnonzero(np.diff(levels, prepend=-1))
    return starts, np.diff(starts, append=len(levels))


@record
class Program:
    """Adds to `target`. With a `direction` its steps go through the levels: upwards if that is 1, downwards if -1."""

    _code: Code
    _source: Floats
    _target: Floats
    _first_work: Floats
    _stage: Floats
    _has_calls: bool

    def __init__(
        self,
        inputs: Inputs,
        target: Floats,
        jobs: list[Job],
        direction: int = 0,
        linear: tuple[Terms, Any] | None = None,
    ) -> None:
        """`linear` has terms, in the order of their levels, and these levels."""
        self._source, self._target, self._is_parallel = inputs.source, target, direction == 0
        terms, levels = linear or (Terms(as_indices([]), as_indices([]), np.zeros(0)), np.zeros(0, np.int64))
        starts, lengths = _runs(levels)
        steps = [np.zeros((len(starts), STAGE + 1), np.int64)]
        steps[0][:, BEGIN], steps[0][:, END], steps[0][:, STAGE] = starts, starts + lengths, levels[starts]
        tapes, scatters, calls = [], [], []
        instructions = scattered = self._registers = 0
        for pattern, what, gather, scatter in jobs:
            if not scatter.size:
                continue
            starts, lengths = _runs(pattern.levels) if direction else (np.zeros(1, int), np.array([pattern.copies]))
            if pattern.opaque:
                piece = pattern.function(what)
                function, count = _ByCasadi(piece, pattern.opaque.is_worth_threads), piece.nnz_in() * pattern.copies
                own_inputs = inputs.gather[gather : gather + count].reshape(-1, pattern.copies)
                for own in map(slice, starts, starts + lengths):
                    level = direction * int(pattern.levels[own.start])
                    calls.append((level, functools.partial(function.run, own_inputs[:, own], scatter[:, own])))
                continue
            tape = assemble(pattern.graph(what))
            blocks = -(-lengths // BLOCK)
            even = -(-lengths // blocks) + WIDTH - 1 & -WIDTH  # of a run's blocks, which leaves no small last one
            run = np.repeat(np.arange(len(starts)), blocks)
            offset = (np.arange(len(run)) - (blocks.cumsum() - blocks)[run]) * even[run]
            first, copies = starts[run] + offset, np.minimum(even[run], lengths[run] - offset)
            end = instructions + len(tape.code) // INSTRUCTION
            columns = (instructions, end, copies, pattern.copies, gather + first, scattered + first, len(scatter))
            own_steps = np.empty((len(first), STAGE + 1), np.int64)
            for column, values in enumerate((*columns, pattern.levels[first])):
                own_steps[:, column] = values
            steps.append(own_steps[copies > 0])
            tapes.append(tape)
            is_shared = (scatter == scatter[:, :1]).all(axis=1, keepdims=True)
            scatters.append((scatter | as_indices(is_shared) * np.uint32(SHARED)).ravel())
            instructions, scattered = end, scattered + scatter.size
            self._registers = max(self._registers, tape.registers * int(even.max()))

        table: Any = np.concatenate(steps)
        order = np.argsort(direction * table[:, STAGE], kind="stable")  # that column has held the levels so far
        table = table[order]
        calls.sort(key=lambda call: call[0])
        self._calls = [(int(np.searchsorted(direction * table[:, STAGE], level)), call) for level, call in calls]
        staged = table[:, OUTPUTS] * (table[:, COPIES] + WIDTH - 1 & -WIDTH)
        table[:, STAGE] = staged.cumsum() - staged
        self._staged = int(staged.sum())
        self._effort = ((table[:, END] - table[:, BEGIN]) * table[:, COPIES]).cumsum()
        self._work, self._stage = [aligned_zeros(self._registers)], aligned_zeros(int(staged.max(initial=0)))
        self._first_work, self._has_calls = self._work[0], bool(calls)
        code = np.concatenate([np.zeros(0, np.uint32), *(tape.code for tape in tapes)])
        numbers = np.concatenate([np.zeros(0), *(tape.numbers for tape in tapes)])
        scatter = np.concatenate([as_indices([]), *scatters])
        self._code = Code(table, code, numbers, inputs.tables, inputs.gather, scatter, *terms)

    def _run(self, first: int, last: int, duty: int = COMPUTE + ADD_UP, thread: int = 0) -> None:
        interpreter.run(self._code, first, last, self._source, self._target, self._work[thread], self._stage, duty)

    def _compute_on_threads(self, crew: Crew, threads: int) -> None:
        if len(self._stage) < self._staged:
            self._stage = aligned_zeros(self._staged)
        self._work += [aligned_zeros(self._registers) for _ in range(threads - len(self._work))]
        ends = [0, *np.searchsorted(self._effort, self._effort[-1] * np.arange(1, threads) / threads, "right").tolist()]
        shares = list(itertools.pairwise([*ends, len(self._effort)]))
        crew.share(lambda share, worker: self._run(share[0], share[1], COMPUTE, worker), shares)

    def _run_with_calls(self, duty: int, crew: Crew) -> None:
        done = 0
        for step, call in self._calls:
            self._run(done, step, duty)
            call(self._source, self._target, crew)
            done = step
        self._run(done, len(self._effort), duty)

    def _run_alone(self) -> None:
        self._run_with_calls(COMPUTE + ADD_UP, ALONE)

    def run_on_threads(self, crew: Crew) -> None:
        count = len(self._effort)
        threads = min(crew.threads, count, int(2 * self._effort[-1] // LEAST_SHARED_WORK)) if count else 1
        if self._is_parallel and threads > 1:
            self._compute_on_threads(crew, threads)
        self._run_with_calls(ADD_UP if self._is_parallel and threads > 1 else COMPUTE + ADD_UP, crew)

    @kernel
    def run(self) -> None:
        if self._has_calls:
            self._run_alone()
        else:
            code, work = self._code, self._first_work
            interpreter.run(code, 0, len(code.steps), self._source, self._target, work, self._stage, COMPUTE + ADD_UP)
