"""Cutting a band's samples into data blocks, each of which has its own noise level or bound."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.geometry import Float64Array, IndexArray
from pfb_faceted.io.ms.observation import Observation

# A key is a number within one window of one set, times the number of those, plus its own place.
_MOST_SNAPSHOTS = 2**31


@dataclass(frozen=True)
class Blocking:
    """Blocks never span two sets or windows.

    Attributes:
        kind: set, scan, snapshot or uv.
        seconds: the length of a snapshot, counted from the first sample.
        tiles: those along each side of the half-plane v ≥ 0, out to the longest baseline.
    """

    observation: Observation
    kind: str = "set"
    seconds: float = 600.0
    tiles: int = 4

    def keys(
        self, part: int, chunk: dict[str, Any], rows: IndexArray, uvw: Float64Array
    ) -> NDArray[np.int64]:
        """Return the key of each sample, given its row of a chunk and its coordinates."""
        if self.kind == "scan":
            numbers = chunk["SCAN_NUMBER"][rows]
        elif self.kind == "snapshot":
            elapsed = np.nan_to_num(chunk["TIME"][rows] - self.observation.start)
            numbers = np.clip(elapsed / self.seconds, 0, _MOST_SNAPSHOTS)
        elif self.kind == "uv":
            u, v = uvw.T[:2] * np.where(uvw[:, 1] < 0, -1, 1) / self.observation.longest
            column, row = np.clip(
                np.array([(u + 1) / 2, v]) * self.tiles, 0, self.tiles - 1
            ).astype(int)
            numbers = row * self.tiles + column
        else:
            numbers = np.zeros(len(rows))
        return np.asarray(numbers, np.int64) * len(self.observation.coverage) + part

    def describe(self, key: int) -> dict[str, Any]:
        number, place = divmod(key, len(self.observation.coverage))
        part = self.observation.coverage[place].part
        own = {"scan": {"scan": number}, "snapshot": {"snapshot": number}, "uv": {"tile": number}}
        return {"set": part.ms.name, "window": part.window.index} | own.get(self.kind, {})
