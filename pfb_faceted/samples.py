"""The visibilities of one band, as every layer sees them."""

from dataclasses import dataclass

import numpy as np

from pfb_faceted.geometry import Complex, Double, Single
from pfb_faceted.groups import Groups
from pfb_faceted.team import Team

_DIGEST_MODULUS = 2**36
_DIGEST_CHUNK = 2**16


@dataclass(frozen=True)
class Samples:
    """This rank's run of the unflagged Stokes I samples of one band.

    The ranks of `crew` hold the band between them, in the order of the sets' rows. Every sum here
    is over all of them, so all must ask for it.

    Attributes:
        uvw: (sample, 3) coordinates in wavelengths.
        vis: (sample,) values in Jy.
        weight: (sample,) positive weights: inverse variances up to a factor.
        tracks: the samples of one baseline in one scan, whose calibration errors are alike.
        blocks: the data blocks, each of which has its own noise level.
    """

    uvw: Double
    vis: Complex
    weight: Single
    tracks: Groups
    blocks: Groups

    @property
    def crew(self) -> Team:
        return self.blocks.team

    @property
    def count(self) -> int:
        return int(self.blocks.counts.sum())

    @property
    def offset(self) -> int:
        """The number of the band's samples on earlier ranks."""
        return int(self.crew.gather(len(self.vis))[: self.crew.rank].sum())

    @property
    def total_weight(self) -> float:
        return float(self.crew.sum(self.weight.sum(dtype=np.float64)))

    def chi_square(self, residual: Complex) -> float:
        """Return Σ weight |residual|²."""
        return float(self.crew.sum(np.dot(self.weight, np.square(np.abs(residual), dtype=float))))

    def digest(self) -> int:
        """Return a checksum of the band's bits and their order, however it is split."""
        total = 0
        first = self.offset
        for array in (self.uvw, self.vis, self.weight):
            for start in range(0, len(array), _DIGEST_CHUNK):
                words = array[start : start + _DIGEST_CHUNK].reshape(-1).view(np.uint32)
                at = (first + start) * (array[0].nbytes // 4)
                total += int(
                    words @ np.arange(2 * at + 1, 2 * (at + len(words)), 2, dtype=np.uint64)
                )
        return int(self.crew.sum(total % _DIGEST_MODULUS)) % _DIGEST_MODULUS
