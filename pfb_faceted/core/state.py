"""Slices of a solver's arrays, indexed globally so that any partition can load a checkpoint."""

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
        """Return the same view, named `prefix/name`."""
        return StateSlice(f"{prefix}/{self.name}", self.origin, self.values)


def by_band(name: str, origin: tuple[int, ...], cube: NDArray[Any]) -> Iterator[StateSlice]:
    """Yield a state slice for each band, so that no rank need read a whole cube at once.

    Args:
        name: the cube's; the slices are named `name/band`.
        origin: the index in a whole plane at which this rank's part begins.
        cube: (band, ...), this rank's part.
    """
    for band, plane in enumerate(cube):
        yield StateSlice(f"{name}/{band}", origin, plane)
