"""A pool for kernels that release the GIL.

Its threads sleep while they wait. Those of OpenMP spin, which costs CPU time and starves MPI ranks.
"""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


class Threads:
    """Runs independent tasks on `count` threads, the caller's among them."""

    def __init__(self, count: int = 1) -> None:
        self.count = count
        self._pool = ThreadPoolExecutor(max(count - 1, 1))

    def map(self, task: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
        """Return `task` of each item, in order."""
        waiting = list(enumerate(items))[::-1]
        outcomes: dict[int, Outcome] = {}

        def drain() -> None:
            try:
                while True:
                    try:
                        index, item = waiting.pop()
                    except IndexError:
                        return
                    outcomes[index] = task(item)
            finally:
                waiting.clear()  # After an error or Ctrl-C the other threads start nothing new.

        helper_count = min(self.count, len(waiting)) - 1
        helpers = [self._pool.submit(drain) for _ in range(helper_count)]
        try:
            drain()
        finally:
            for helper in helpers:
                helper.result()
        return [outcomes[index] for index in range(len(outcomes))]

    def each_of(self, tasks: int) -> int:
        """Return how many threads each of `tasks` concurrent tasks may use itself."""
        return max(self.count // max(tasks, 1), 1)


def strips(rows: int, height: int) -> list[tuple[int, int]]:
    """Cut `rows` into ranges [start, stop) of at most `height`, one for each task.

    The cuts ignore the thread count, so sums do not depend on it.
    """
    return [(start, min(start + height, rows)) for start in range(0, rows, height)]
