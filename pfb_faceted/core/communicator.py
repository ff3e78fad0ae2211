"""The communicator interface, through which other layers use MPI without importing it."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from itertools import pairwise
from threading import Event
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pfb_faceted.core.geometry import Float64Array

# A peer's rank, and the array that goes to it or comes from it.
Message = tuple[int, NDArray[Any]]
# Blocks until a non-blocking exchange is complete.
Wait = Callable[[], None]


@dataclass
class Traffic:
    """This process's communication costs, over all its communicators.

    Attributes:
        waiting: seconds spent waiting for other ranks.
        sent: bytes sent.
    """

    waiting: float = 0.0
    sent: int = 0


class Communicator(ABC):
    """A communicator. Every rank makes the same calls in the same order.

    Attributes:
        stop: once any process of the run sets it, it is soon set on all.
    """

    rank: int
    size: int
    traffic: Traffic
    stop: Event

    @abstractmethod
    def sum(self, values: ArrayLike) -> Float64Array:
        """Return the sum of `values` over the ranks, the same on each."""

    @abstractmethod
    def start(self, sends: Sequence[Message], receives: Sequence[Message]) -> Wait:
        """Begin non-blocking sends and receives, and return the function that waits for them.

        The buffers must be contiguous, and be left alone until the wait has returned.
        """

    @abstractmethod
    def split(self, label: int) -> "Communicator":
        """Return the communicator of the ranks that give the same label, in their present order."""

    def on_node(self) -> "Communicator":
        """Return the communicator of the ranks that share this one's memory."""
        return self

    def guard(self, clean_up: Wait = lambda: None) -> AbstractContextManager[None]:
        """Return a context in which an error on any rank ends all ranks.

        Args:
            clean_up: called on the root rank before the run ends.
        """
        return _cleaning_up(clean_up)

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def barrier(self) -> None:
        """Wait until every rank has made this call."""
        self.sum(0)

    def gather(self, values: ArrayLike) -> Float64Array:
        """Return the float64 (rank, ...) values of all ranks, on every rank."""
        rows = np.zeros((self.size, *np.shape(values)))
        rows[self.rank] = values
        return self.sum(rows)

    def concatenate(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return the ranks' contiguous vectors end to end, on every rank."""
        edges = np.cumsum([0, *self.gather(len(values))]).astype(int)
        whole = np.empty(edges[-1], values.dtype)
        parts = [whole[start:stop] for start, stop in pairwise(edges)]
        sends = [(peer, values) for peer in range(self.size)]
        wait = self.start(sends, list(enumerate(parts)))
        wait()
        return whole

    def gather_lists(self, own: list[Any]) -> list[Any]:
        """Return the ranks' lists of JSON values end to end, on every rank."""
        joined = self.concatenate(np.frombuffer(json.dumps(own).encode() + b"\n", np.uint8))
        return [each for line in joined.tobytes().splitlines() for each in json.loads(line)]

    def sum_image(self, image: NDArray[np.float32]) -> NDArray[np.float32]:
        """As `sum`, in single precision. A single process gets its own array back."""
        return image if self.size == 1 else self.sum(image).astype(np.float32)


class SerialCommunicator(Communicator):
    """The communicator of a single process."""

    rank = 0
    size = 1

    def __init__(self) -> None:
        self.traffic = Traffic()
        self.stop = Event()

    def sum(self, values: ArrayLike) -> Float64Array:
        return np.asarray(values, np.float64)

    def start(self, sends: Sequence[Message], receives: Sequence[Message]) -> Wait:
        for (_, sent), (_, received) in zip(sends, receives, strict=True):
            received[...] = sent
        return lambda: None

    def split(self, label: int) -> Communicator:
        return self


@contextmanager
def _cleaning_up(clean_up: Wait) -> Iterator[None]:
    try:
        yield
    except BaseException:
        clean_up()
        raise
