"""Naming the arrays of a solve by their place in the whole, so that any rank can take them up."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray


@dataclass(frozen=True)
class StateSlice:
    """A writable view of the part of the array `name` that begins at the index `origin`."""

    name: str
    origin: tuple[int, ...]
    values: NDArray[Any]

    def under(self, prefix: str) -> "StateSlice":
        return StateSlice(f"{prefix}/{self.name}", self.origin, self.values)


def by_band(name: str, origin: tuple[int, ...], cube: NDArray[Any]) -> Iterator[StateSlice]:
    """Yield a patch for each plane, so that nobody need read a whole cube at once."""
    for band, plane in enumerate(cube):
        yield StateSlice(f"{name}/{band}", origin, plane)
