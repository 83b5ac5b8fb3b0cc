"""The steps that compute one thing, such as the Jacobian, for all copies of all patterns, alone or on threads."""

import itertools
from typing import Any

import numpy as np

from casppd.arrays import Floats
from casppd.compilation import kernel, record
from casppd.derivatives.patterns.pieces import Terms
from casppd.derivatives.running import interpreter
from casppd.derivatives.running.interpreter import ADD_UP, BEGIN, BOTH, COMPUTE, COPIES, END, OUTPUTS, Code
from casppd.derivatives.running.schedule import Inputs, Job, Schedule
from casppd.linalg.crew import ALONE, Crew
from casppd.linalg.lanes import WIDTH, aligned_zeros

LEAST_SHARED_WORK = 1_000_000  # instructions times copies, for which waking a second thread pays


@record
class Program:
    """Adds to `target`. With a `direction` its steps go through the levels: upwards if that is 1, downwards if -1."""

    _code: Code
    _source: Floats
    _target: Floats
    _first_work: Floats
    _stage: Floats  # holds the outputs of one step, or on threads of all, until they are added up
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
        schedule = Schedule(inputs, direction)
        if linear is not None:
            schedule.add_linear_terms(*linear)
        for job in jobs:
            schedule.add(job)
        self._code, self._calls = schedule.finish()
        self._has_calls = bool(self._calls)
        self._source, self._target = inputs.source, target
        self._is_parallel = direction == 0
        self._first_work = aligned_zeros(schedule.work_size)
        self._work = [self._first_work]  # for each thread
        self._stage = aligned_zeros(int(self._stage_sizes().max(initial=0)))

    def _stage_sizes(self) -> Any:
        """At least those of the steps."""
        steps = self._code.steps
        return steps[:, OUTPUTS] * (steps[:, COPIES] + WIDTH)

    def _efforts(self) -> Any:
        steps = self._code.steps
        return (steps[:, END] - steps[:, BEGIN]) * steps[:, COPIES]

    def _run(self, first: int, last: int, duty: int, thread: int = 0) -> None:
        interpreter.run(self._code, first, last, self._source, self._target, self._work[thread], self._stage, duty)

    def _compute_on_threads(self, crew: Crew, threads: int) -> None:
        """Each takes a range of steps, of about the same effort."""
        stage_size = int(self._stage_sizes().sum())
        if len(self._stage) < stage_size:
            self._stage = aligned_zeros(stage_size)
        while len(self._work) < threads:
            self._work.append(aligned_zeros(len(self._first_work)))
        effort = self._efforts().cumsum()
        inner_ends = effort.searchsorted(effort[-1] * np.arange(1, threads) / threads, "right")
        shares = list(itertools.pairwise([0, *inner_ends.tolist(), len(effort)]))
        crew.share(lambda share, worker: self._run(share[0], share[1], COMPUTE, worker), shares)

    def _run_with_calls(self, duty: int, crew: Crew) -> None:
        done = 0
        for step, call in self._calls:
            self._run(done, step, duty)
            call(self._source, self._target, crew)
            done = step
        self._run(done, len(self._code.steps), duty)

    def _run_alone(self) -> None:
        self._run_with_calls(BOTH, ALONE)

    def run_on_threads(self, crew: Crew) -> None:
        worthwhile = 2 * int(self._efforts().sum()) // LEAST_SHARED_WORK
        threads = min(crew.threads, len(self._code.steps), worthwhile)
        if self._is_parallel and threads > 1:
            self._compute_on_threads(crew, threads)
            self._run_with_calls(ADD_UP, crew)
        else:
            self._run_with_calls(BOTH, crew)

    @kernel
    def run(self) -> None:
        if self._has_calls:
            self._run_alone()
        else:
            code = self._code
            interpreter.run(code, 0, len(code.steps), self._source, self._target, self._first_work, self._stage, BOTH)
