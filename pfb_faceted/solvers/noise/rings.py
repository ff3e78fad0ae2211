"""Telling sky that the model lacks from bad baselines, by the baselines of about the same length.

A fault belongs to a baseline or an antenna. Sky shows on all the baselines that are short enough,
and a positive sky on none more than on the shortest.
"""

import numpy as np

from pfb_faceted.core.geometry import Float64Array
from pfb_faceted.core.visibilities import Visibilities

# The fewest baselines whose median is not that of one bad one.
_INNERMOST = 3


class Rings:
    """A band's baseline-scans in rings of the uv plane, each as full as all those inside it.

    Construction is collective over the band communicator.

    Attributes:
        members: the baseline-scans of each ring, from the innermost.
    """

    def __init__(self, visibilities: Visibilities) -> None:
        groups = visibilities.baseline_scans
        uvw = visibilities.uvw
        squares = groups.sum(lambda at: np.add(*np.square(uvw[at].T[:2]))) / groups.counts
        # Rounding must not order equal lengths by the way that the ranks have shared them.
        order = np.argsort(squares.astype(np.float32), kind="stable")
        innermost = _INNERMOST * len(order) // max(visibilities.baseline_count, 1)
        edges = innermost * 2 ** np.arange(len(order).bit_length())
        self.members = np.split(order, edges[2 * edges <= len(order)])

    def sky_level(self, powers: Float64Array) -> Float64Array:
        """Return the median of (baseline-scan,) powers that sky could give each of them."""
        medians = [np.median(powers[members]) for members in self.members]
        levels = np.empty_like(powers)
        for ring, members in enumerate(self.members):
            # The sky's power may fall steeply across a ring.
            levels[members] = min(max(medians[max(ring - 1, 0) : ring + 1]), medians[0])
        return levels
