"""The channels that a cube lacks between two that it has, and how a line is carried across them."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.interpolate import BarycentricInterpolator

from pfb_faceted.core.geometry import Float64Array, IndexArray


@dataclass(frozen=True)
class Gap:
    """Neighbouring channels that are blank, or were not selected.

    Attributes:
        velocity, width: (channel,) theirs, in km/s.
        bands: (channel,) the band of each, or -1 if it has none.
        nodes: the usable bands to interpolate between. Two adjoin the gap. The others, if the cube
            has them, lie half its width further out, where their noise bends the curve little.
        nearby: the usable bands within its own width on either side.
    """

    velocity: Float64Array
    width: Float64Array
    bands: IndexArray
    nodes: list[int]
    nearby: list[int]

    def shares(self, at: Float64Array) -> tuple[Float64Array, Float64Array]:
        """Return the (channel, node) factors of the polynomial through the nodes, and of the chord.

        Args:
            at: the (node,) velocities.
        """
        unit = np.eye(len(at))
        curve = BarycentricInterpolator(at, unit)
        chord = BarycentricInterpolator(at[:2], unit[:2])
        return curve(self.velocity), chord(self.velocity)


def gaps_in(velocity: Float64Array, width: Float64Array, usable: IndexArray) -> Iterator[Gap]:
    """Yield the gaps between the ascending `usable` bands, given all (band,) values in km/s."""
    # Each band's place on an axis that lacks no channel.
    steps = np.abs(np.diff(velocity))
    missing = np.rint(np.maximum(2 * steps / (width[1:] + width[:-1]) - 1, 0)).astype(int)
    places = np.r_[0, np.cumsum(1 + missing)]
    known = places[usable]
    for at, (low, high) in enumerate(pairwise(known.tolist())):
        count = high - low - 1
        if not count:
            continue
        within = np.arange(low + 1, high)
        bands = places.searchsorted(within)
        is_band = places[bands] == within
        # Channels that the cube lacks share what their neighbours leave of the step.
        left = steps[bands - 1] - (width[bands - 1] + width[bands]) / 2
        reach = (count + 1) // 2
        outer = [*usable[known <= low - reach][-1:], *usable[known >= high + reach][:1]]
        yield Gap(
            np.interp(within, places, velocity),
            np.where(is_band, width[bands], left / np.maximum(missing[bands - 1], 1)),
            np.where(is_band, bands, -1),
            [int(band) for band in (*usable[at : at + 2], *outer)],
            usable[(known > low - count) & (known < high + count)].tolist(),
        )
