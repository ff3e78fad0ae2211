"""MUFFIN's first model, a Wiener filter, and the scales and weights that follow from it."""

from collections.abc import Mapping

import numpy as np

from pfb_faceted.core.geometry import Float32Array, Float64Array
from pfb_faceted.operators.transforms.convolution import doubling, transform
from pfb_faceted.parallel.partition import Partition
from pfb_faceted.solvers.muffin.quadratic import Quadratic

# The curvatures, over the greatest, among which the filter's constant is chosen.
_LEVELS = np.logspace(-7, 0, 57)


class Wiener:
    """(A†WA + λ)⁻¹ A†Wy in each band, with the one λ of least predicted risk.

    λ is at least the noise's variance over that of the result.

    Attributes:
        noise: the bands' median.
        constant: λ.
        planes: the (own band, y, x) result.
    """

    def __init__(self, partition: Partition, fits: Mapping[int, Quadratic], noise: float) -> None:
        self.partition, self.fits, self.noise = partition, fits, noise
        self.planes = np.zeros((len(partition.own_bands), *partition.image.shape), np.float32)
        peak = max((fit.spectrum.max() for fit in fits.values()), default=0)
        levels = partition.comm.gather(peak).max() * _LEVELS
        risks = partition.threads.map(lambda index: self._risks(index, levels), fits)
        self.constant = float(levels[partition.sum_over_bands(sum(risks, 0 * levels)).argmin()])
        rights = self.planes.copy()
        self._filter(rights)
        # Errors of the PSF look like sky in the weak modes, and make λ far too small.
        squares = partition.sum_over_bands([np.sum(np.square(self.planes), dtype=float), len(fits)])
        variance = max(squares[0] / squares[1] / partition.image.size, noise**2 / levels[-1])
        if noise**2 / variance > self.constant:
            self.constant = float(noise**2 / variance)
            self._filter(rights)

    def _risks(self, index: int, levels: Float64Array) -> Float64Array:
        """Return PSURE at each level, up to a constant, taking the modes as independent."""
        fit = self.fits[index]
        self.planes[index] = fit.gradient(fit.weight * fit.target)
        counts = np.broadcast_to(doubling(fit.shape) ** 2, fit.spectrum.shape).ravel()
        curvature = np.maximum(fit.spectrum.ravel(), levels[0])
        bins = np.rint(np.log(curvature / levels[0]) / np.log(levels[1] / levels[0])).astype(int)
        powers = np.square(np.abs(transform(self.planes[index])), dtype=float).ravel() / curvature
        power, count = (np.bincount(bins, counts * each, len(levels)) for each in (powers, 1))
        lost = levels[:, None] / (levels[:, None] + levels)
        return lost**2 @ power - 2 * self.noise**2 * lost @ count

    def _filter(self, rights: Float32Array) -> None:
        def run(index: int) -> None:
            right = rights[index]
            self.planes[index] = self.fits[index].solve(right, self.constant, np.zeros_like(right))

        self.partition.threads.map(run, self.fits)

    def shares(self) -> tuple[Float32Array, Float32Array]:
        """Return the β_l of this rank's bands and the α_n of its tile: equation 5 of the paper.

        Each is ε / (ε + norm). ε is the median norm, so neither depends on the flux unit.
        """
        partition, tiny = self.partition, 1e-6 * self.noise / self.constant**0.5
        norms, squares = [], np.zeros((2, *partition.image.shape))
        for plane in self.planes:
            own = np.square([np.maximum(plane, 0), plane], dtype=float)
            norms.append(own[0].sum() ** 0.5)
            squares += own
        every = partition.every_band(norms)
        typical = np.median(every[every > 0] if every.any() else 0) + tiny
        bright, either = np.sqrt(partition.sum_over_bands(squares))
        floor = np.median(either) + tiny
        pixels = partition.halo.tile.view(floor / (floor + bright), partition.image)
        bands = 2 * typical / (typical + np.array(norms))
        return bands.astype(np.float32), np.ascontiguousarray(pixels, np.float32)
