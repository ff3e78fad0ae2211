"""The w-term as a short sum of real screens, for the minor cycles.

    exp(2πi w (n - 1)) ≈ Σ_k gain_k(w) screen_k(n)

The screens are the leading principal components of the left side over the given visibilities and
pixels. A narrow field needs one, and each further π radians at the corner about one more.
"""

import numpy as np

from pfb_faceted.core.geometry import Complex64Array, Float32Array, Float64Array, ImageGrid
from pfb_faceted.operators.kernels.jit import kernel
from pfb_faceted.operators.kernels.simd import pointer
from pfb_faceted.operators.measurement.gridder import Measurement
from pfb_faceted.operators.measurement.gridding_plan import highest_frequencies
from pfb_faceted.operators.measurement.nufft import Nufft
from pfb_faceted.operators.transforms.resampling import Resampler

# The rms error that is allowed in the w-term.
TOLERANCE = 0.04


def w_screen_operator(
    grid: ImageGrid, uvw: Float64Array, nthreads: int = 1, own: slice = slice(None)
) -> Measurement:
    """Return an approximate operator that is within a few per cent of the exact one.

    Args:
        uvw: (visibility, 3) float64, in wavelengths. All of them determine the screens.
        own: the visibilities that the operator predicts.
    """
    # A third of the corner's phase is the mean over the image.
    rms_w = np.sqrt(np.mean(uvw[:, 2] ** 2))
    is_narrow = grid.w_phase(rms_w) / 3 < TOLERANCE
    if is_narrow and grid.w_phase(1) < 2 * np.pi:
        return Nufft(grid, uvw[own], nthreads)
    # Each screen costs a transform, so coarser pixels are worth the resampling.
    highest = highest_frequencies(grid, np.array([np.abs(axis).max() for axis in uvw.T])).max()
    resampler = Resampler.to_squares(grid.shape, highest, TOLERANCE / 3)
    coarse = ImageGrid(*resampler.shape, resampler.spacings[0] * grid.cell)
    if coarse.box.size > grid.box.size / 2:
        return Screened(Nufft(grid, uvw[own], nthreads), grid, uvw[:, 2], own)
    return _Resampled(
        Screened(Nufft(coarse, uvw[own], nthreads), coarse, uvw[:, 2], own), resampler
    )


class _Resampled:
    """An operator that works on coarser pixels than the image's."""

    def __init__(self, operator: Measurement, resampler: Resampler) -> None:
        self._operator = operator
        self._resampler = resampler

    def forward(self, image: Float32Array) -> Complex64Array:
        return self._operator.forward(self._resampler.coarse(image))

    def add_adjoint(self, values: Complex64Array, image: Float32Array) -> None:
        plane = np.zeros(self._resampler.shape, np.float32)
        self._operator.add_adjoint(values, plane)
        image += self._resampler.fine(plane)


class Screened:
    """Adds the w-term to an operator: Σ_k gain_k · flat(screen_k · image).

    Args:
        flat: the operator of the visibilities `own`, without the w-term.
        w: (visibility,) float64, in wavelengths. All of them determine the screens.
        own: the visibilities that the operator predicts.
        tolerance: the rms error allowed in the w-term.

    Attributes:
        screens: (k, knot) float32, tabulated in l² + m².
        gains: for each screen, complex64 factors of the visibilities `own`.
    """

    def __init__(
        self,
        flat: Measurement,
        grid: ImageGrid,
        w: Float64Array,
        own: slice,
        tolerance: float = TOLERANCE,
    ) -> None:
        self.flat = flat
        # Screens are tabulated evenly in l² + m², from the centre to the corner.
        max_w = float(np.abs(w).max())
        nodes = 64 + 4 * int(grid.w_phase(max_w))
        radii = grid.radius_squared()
        knots = np.linspace(0, radii.max(), 64 * nodes)
        self._knots_per_pixel = (len(knots) - 1) / radii.max() * grid.cell**2
        counts, edges = np.histogram(radii[radii < 1], nodes)
        n_minus_one = _n_minus_one((edges[1:] + edges[:-1]) / 2)
        pixel_share = counts / counts.sum()

        # Principal components of the w-term, weighted by the histograms of the pixels and of |w|.
        counts, edges = np.histogram(np.abs(w), nodes)
        w_bins = (edges[1:] + edges[:-1]) / 2
        amplitude = np.sqrt(counts / len(w))
        waves = _real_waves(n_minus_one, w_bins, amplitude)
        weighted_waves = np.sqrt(pixel_share)[:, None] * waves
        _, singular_values, mixes = np.linalg.svd(weighted_waves, full_matrices=False)
        rank = int(np.sum(np.cumsum(singular_values[::-1] ** 2) > tolerance**2))
        mixes = mixes[:rank].T / singular_values[:rank]

        screens = _real_waves(_n_minus_one(knots), w_bins, amplitude) @ mixes
        above_horizon = (knots < 1)[:, None]
        self.screens = np.ascontiguousarray((screens * above_horizon).T, np.float32)

        # A gain is the projection of the w-term onto a screen, interpolated from a table in w.
        w_table = np.linspace(-max_w, max_w, 16 * nodes)
        projection = pixel_share * (waves @ mixes).T
        gains = projection @ np.exp(2j * np.pi * np.outer(n_minus_one, w_table))
        self.gains = [np.interp(w[own], w_table, gain).astype(np.complex64) for gain in gains]

    def forward(self, image: Float32Array) -> Complex64Array:
        values = np.zeros(len(self.gains[0]), np.complex64)
        for screen, gain in zip(self.screens, self.gains, strict=True):
            plane = np.zeros(image.shape, np.float32)
            _add_screened(image, screen, self._knots_per_pixel, plane)
            values += gain * self.flat.forward(plane)
        return values

    def add_adjoint(self, values: Complex64Array, image: Float32Array) -> None:
        for screen, gain in zip(self.screens, self.gains, strict=True):
            plane = np.zeros(image.shape, np.float32)
            self.flat.add_adjoint(gain.conj() * values, plane)
            _add_screened(plane, screen, self._knots_per_pixel, image)


def _n_minus_one(radius_squared: Float64Array) -> Float64Array:
    inside = np.minimum(radius_squared, 1)
    return -inside / (1 + np.sqrt(1 - inside))


def _real_waves(
    n_minus_one: Float64Array, w: Float64Array, amplitude: Float64Array
) -> Float64Array:
    phase = 2 * np.pi * np.outer(n_minus_one, w)
    return np.hstack([amplitude * np.cos(phase), amplitude * np.sin(phase)])


@kernel("void(f4[:,:], f4[::1], f8, f4[:,:])")
def _add_screened(
    image: Float32Array, screen: Float32Array, knots_per_pixel: float, target: Float32Array
) -> None:
    """Add the image times a screen, which is tabulated in l² + m², to `target`."""
    height, width = image.shape
    across = np.empty(width, np.float32)
    for x in range(width):
        across[x] = (x - width // 2) ** 2 * knots_per_pixel
    for y in range(height):
        source = pointer(image[y])
        to = pointer(target[y])
        down = np.float32((y - height // 2) ** 2 * knots_per_pixel + 0.25)
        for x in range(width):
            to[x] += source[x] * screen[np.uint32(down + across[x])]
