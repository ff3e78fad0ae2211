"""Cutting a band's visibilities into data blocks, each with its own noise level or l2 bound."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.geometry import Float64Array, IndexArray
from pfb_faceted.io.ms.observation import Observation

# Keeps the keys within 64 bits, however short a snapshot is.
_MOST_SNAPSHOTS = 2**31


@dataclass(frozen=True)
class Blocking:
    """How to form data blocks. A block never spans two Measurement Sets or spectral windows.

    A block's key is its number within its part (one spectral window of one MS), times the number
    of parts, plus the part's index.

    Attributes:
        kind: "set", "scan", "snapshot" or "uv".
        seconds: the length of a snapshot, counted from the start of the observation.
        tiles: the number along each side of the half-plane v ≥ 0, out to the longest baseline.
    """

    observation: Observation
    kind: str = "set"
    seconds: float = 600.0
    tiles: int = 4

    def keys(
        self, part: int, chunk: dict[str, Any], rows: IndexArray, uvw: Float64Array
    ) -> NDArray[np.int64]:
        """Return the (visibility,) keys of the blocks.

        Args:
            part: the index of the part from which the chunk was read.
            chunk: MS columns by name.
            rows: (visibility,) indices into the chunk.
            uvw: (visibility, 3) in wavelengths.
        """
        if self.kind == "scan":
            numbers = chunk["SCAN_NUMBER"][rows]
        elif self.kind == "snapshot":
            elapsed = np.nan_to_num(chunk["TIME"][rows] - self.observation.start)
            numbers = np.clip(elapsed / self.seconds, 0, _MOST_SNAPSHOTS)
        elif self.kind == "uv":
            sign = np.where(uvw[:, 1] < 0, -1, 1)
            u, v = uvw.T[:2] * sign / self.observation.longest
            position = np.array([(u + 1) / 2, v]) * self.tiles
            column, row = np.clip(position, 0, self.tiles - 1).astype(int)
            numbers = row * self.tiles + column
        else:
            numbers = np.zeros(len(rows))
        return np.asarray(numbers, np.int64) * len(self.observation.coverage) + part

    def describe(self, key: int) -> dict[str, Any]:
        """Return a block's MS and spectral window, and its scan, snapshot or uv tile if any."""
        number, index = divmod(key, len(self.observation.coverage))
        part = self.observation.coverage[index].part
        details = {
            "scan": {"scan": number},
            "snapshot": {"snapshot": number},
            "uv": {"tile": number},
        }
        return {"set": part.ms.name, "window": part.window.index} | details.get(self.kind, {})
