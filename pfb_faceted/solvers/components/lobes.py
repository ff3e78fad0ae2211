"""What the PSF says of a compact source's image: the shape of its peak, and its sidelobes."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.geometry import Float32Array, Float64Array

# The steps of Tyler's estimate, which give the beam's axial ratio to a per cent.
_STEPS = 20


@dataclass(frozen=True)
class Lobes:
    """By default, those of a round beam without sidelobes.

    Attributes:
        stretch: the symmetric (2, 2) factor on offsets down and across that makes the beam round
            and keeps its area.
        psf: the (y, x) middle of the bands' mean PSF, with a peak of one and odd sides.
        sidelobe: its greatest magnitude beyond the beam's width.
    """

    stretch: Float64Array = field(default_factory=lambda: np.eye(2))
    psf: Float32Array = field(default_factory=lambda: np.zeros((1, 1), np.float32))
    sidelobe: float = 0.0

    @property
    def covariance(self) -> NDArray[Any]:
        """The beam's (2, 2) covariance, over the variance of that round one."""
        return np.linalg.inv(self.stretch @ self.stretch)

    def rounded(self, positions: NDArray[Any]) -> NDArray[Any]:
        """Return (…, 2) pixels on the plane in which the beam is round."""
        return positions @ self.stretch

    def radii(self, reach: int) -> Float64Array:
        """Return the (y, x) distances on that plane, within so many pixels of the origin."""
        offsets = np.moveaxis(np.indices((2 * reach + 1,) * 2) - reach, 0, -1)
        return np.linalg.norm(self.rounded(offsets), axis=-1)


def stretch_of(frequencies: Float64Array, longest: float) -> Float64Array:
    """Return `Lobes.stretch`, by Tyler's estimate, which a few long baselines do not sway.

    Args:
        frequencies: (probe, 2) down and across, drawn in proportion to the weights.
        longest: the greatest axial ratio, which a line of antennas would otherwise exceed.
    """
    spread = np.eye(2)
    for _ in range(_STEPS):
        squares = np.sum(frequencies @ np.linalg.inv(spread) * frequencies, axis=1)
        variances, axes = np.linalg.eigh((frequencies.T / (squares + 1e-300)) @ frequencies)
        ratio = np.sqrt(np.clip(variances[0] / (variances[1] + 1e-300), longest**-2, 1))
        spread = axes * [ratio, 1 / ratio] @ axes.T
    return axes * np.sqrt([ratio, 1 / ratio]) @ axes.T
