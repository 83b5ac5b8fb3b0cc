"""The threads that share a factorisation."""

from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

from casppd.compilation import record


@record
class Crew:
    """The jobs do not depend on the number of threads, so neither does the result."""

    threads: int

    def __init__(self, helpers: Executor | None, threads: int) -> None:
        self._helpers, self.threads = helpers, threads

    def share(self, do: Callable[[Any, int], Any], jobs: Sequence[Any]) -> None:
        """Call do(job, worker) for each, where no two calls at once have the same worker."""
        waiting = iter(jobs)

        def work(worker: int) -> None:
            for job in waiting:
                do(job, worker)

        workers = range(1, min(self.threads, len(jobs)))
        started = [self._helpers.submit(work, worker) for worker in workers] if self._helpers else []
        try:
            work(0)
        finally:
            deque(waiting, 0)  # after Ctrl-C, the others take no further job
            for each in started:
                each.result()


ALONE = Crew(None, 1)
