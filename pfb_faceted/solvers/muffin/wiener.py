"""MUFFIN's first model, a Wiener filter, and the scales and weights that follow from it."""

from collections.abc import Mapping

import numpy as np

from pfb_faceted.core.geometry import Float32Array, Float64Array
from pfb_faceted.operators.transforms.convolution import doubling, transform
from pfb_faceted.parallel.partition import Partition
from pfb_faceted.solvers.muffin.quadratic import Quadratic

# The candidates for λ, as fractions of the largest eigenvalue of A†WA.
_LEVELS = np.logspace(-7, 0, 57)


class Wiener:
    """(A†WA + λ)⁻¹ A†Wy in each band, with the one λ of least predicted risk.

    λ is at least the noise's variance over the mean square of the result.

    Args:
        partition: which bands and which tile this rank holds.
        fits: the data terms, by position in `partition.own_bands`.
        noise: the median over the bands of the dirty image's noise rms, in the data's units.
        least: a lower limit of λ, as a share of the largest eigenvalue of A†WA.

    Attributes:
        constant: λ.
        planes: the (own band, y, x) float32 result.
    """

    def __init__(
        self, partition: Partition, fits: Mapping[int, Quadratic], noise: float, least: float = 0.0
    ) -> None:
        self.partition = partition
        self.fits = fits
        self.noise = noise
        self.planes = np.zeros((len(partition.own_bands), *partition.image.shape), np.float32)
        peak = max((fit.spectrum.max() for fit in fits.values()), default=0)
        levels = partition.comm.gather(peak).max() * _LEVELS
        risks = partition.threads.map(lambda index: self._risks(index, levels), fits)
        total_risks = partition.sum_over_bands(sum(risks, 0 * levels))
        self.constant = float(max(levels[total_risks.argmin()], least * levels[-1]))
        dirty = self.planes.copy()
        self._filter(dirty)
        # Errors of the PSF look like sky in the weak modes, and make λ far too small.
        own_squares = np.sum(np.square(self.planes), dtype=float)
        squares, band_count = partition.sum_over_bands([own_squares, len(fits)])
        variance = max(squares / band_count / partition.image.size, noise**2 / levels[-1])
        if noise**2 / variance > self.constant:
            self.constant = float(noise**2 / variance)
            self._filter(dirty)

    def _risks(self, index: int, levels: Float64Array) -> Float64Array:
        """Return PSURE for each λ in `levels`, up to a constant, taking the modes as independent.

        This also leaves the band's dirty image, A†Wy, in `planes`.
        """
        fit = self.fits[index]
        self.planes[index] = fit.gradient(fit.weight * fit.target)
        counts = np.broadcast_to(doubling(fit.shape) ** 2, fit.spectrum.shape).ravel()
        curvature = np.maximum(fit.spectrum.ravel(), levels[0])
        bins = np.rint(np.log(curvature / levels[0]) / np.log(levels[1] / levels[0])).astype(int)
        powers = np.square(np.abs(transform(self.planes[index])), dtype=float).ravel() / curvature
        power = np.bincount(bins, counts * powers, len(levels))
        count = np.bincount(bins, counts, len(levels))
        # The (λ, bin) fraction of a mode that the filter leaves in the residual.
        lost = levels[:, None] / (levels[:, None] + levels)
        return lost**2 @ power - 2 * self.noise**2 * lost @ count

    def _filter(self, dirty: Float32Array) -> None:
        def run(index: int) -> None:
            rhs = dirty[index]
            self.planes[index] = self.fits[index].solve(rhs, self.constant, np.zeros_like(rhs))

        self.partition.threads.map(run, self.fits)

    def shares(self) -> tuple[Float32Array, Float32Array]:
        """Return the factors on the l1 weights: equation 5 of Ammanouil et al.

        Each is proportional to ε / (ε + norm), with the norm of a band's or a pixel's positive
        flux. ε is a median norm, so neither depends on the flux unit.

        Returns:
            The (own band,) β_l, and the (y, x) α_n of this rank's tile, both float32.
        """
        partition = self.partition
        tiny = 1e-6 * self.noise / self.constant**0.5
        own_norms = []
        squares = np.zeros((2, *partition.image.shape))
        for plane in self.planes:
            # Of the positive part, and of the whole plane.
            plane_squares = np.square([np.maximum(plane, 0), plane], dtype=float)
            own_norms.append(plane_squares[0].sum() ** 0.5)
            squares += plane_squares
        band_norms = partition.every_band(own_norms)
        typical = np.median(band_norms[band_norms > 0] if band_norms.any() else 0) + tiny
        positive_norms, pixel_norms = np.sqrt(partition.sum_over_bands(squares))
        floor = np.median(pixel_norms) + tiny
        pixels = partition.halo.tile.view(floor / (floor + positive_norms), partition.image)
        bands = 2 * typical / (typical + np.array(own_norms))
        return bands.astype(np.float32), np.ascontiguousarray(pixels, np.float32)
