"""Channels that are no Measurement Set's own, and how much of one another channel covers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.geometry import Float64Array

# Frequencies may drift, or be misstated, by this share of a band's width.
TOLERATED_SHIFT = 0.1


@dataclass(frozen=True)
class ChannelAxis:
    """Channels in ascending order that do not overlap. Both arrays are (channel,), in Hz."""

    centre: Float64Array
    width: Float64Array

    def __getitem__(self, chosen: NDArray[Any]) -> "ChannelAxis":
        return ChannelAxis(self.centre[chosen], self.width[chosen])

    @property
    def low(self) -> Float64Array:
        return self.centre - self.width / 2

    @property
    def high(self) -> Float64Array:
        return self.centre + self.width / 2


def covered_share(centre: Any, width: Any, low: Any, high: Any) -> Float64Array:
    """Return the share of channels that lies between two frequencies. The arrays broadcast.

    Shares that only rounding has made are zero, so a channel that coincides with another is copied.
    """
    overlap = np.minimum(centre + width / 2, high) - np.maximum(centre - width / 2, low)
    share = overlap / width
    return np.where(share > 1e-3, share, 0)
