"""The processes that share one sub-cube, and the two things that they do together."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from pfb_faceted.geometry import Double, Single

Message = tuple[int, Single]


class Team(Protocol):
    """A communicator. Every rank makes the same calls in the same order."""

    rank: int
    size: int

    def sum(self, values: ArrayLike) -> Double:
        """Return the sum of `values` over the ranks, the same on each."""

    def exchange(self, sends: Sequence[Message], receives: Sequence[Message]) -> None:
        """Send and fill contiguous buffers, each paired with its peer's rank."""


class Solo:
    """The team of a single process."""

    rank = 0
    size = 1

    def sum(self, values: ArrayLike) -> Double:
        return np.array(values, np.float64)

    def exchange(self, sends: Sequence[Message], receives: Sequence[Message]) -> None:
        for (_, sent), (_, received) in zip(sends, receives, strict=True):
            received[...] = sent
