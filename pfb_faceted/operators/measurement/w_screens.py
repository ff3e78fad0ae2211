"""The w-term as a short sum of real screens, for the minor cycles.

    exp(2πi w (n - 1)) ≈ Σ_k gain_k(w) screen_k(n)

The screens are the leading principal components of the left side over the given samples and
pixels. A narrow field needs one, and each further π radians at the corner about one more.
"""

import numpy as np

from pfb_faceted.core.geometry import Complex64Array, Float32Array, Float64Array, ImageGrid
from pfb_faceted.operators.kernels.jit import kernel
from pfb_faceted.operators.kernels.simd import pointer
from pfb_faceted.operators.measurement.gridder import Measurement
from pfb_faceted.operators.measurement.nufft import Nufft

_TOLERANCE = 0.04


def w_screen_operator(
    grid: ImageGrid, uvw: Float64Array, nthreads: int = 1, own: slice = slice(None)
) -> Measurement:
    """Return the rows `own` of a cheap operator that is within a few per cent of the exact one."""
    flat = Nufft(grid, uvw[own], nthreads)
    # A third of the corner's phase is the mean over the image.
    is_narrow = grid.w_phase(np.sqrt(np.mean(uvw[:, 2] ** 2))) / 3 < _TOLERANCE
    if is_narrow and grid.w_phase(1) < 2 * np.pi:
        return flat
    return Screened(flat, grid, uvw[:, 2], own)


class Screened:
    """Σ_k gain_k · flat(screen_k · image), for the samples `own` of those with `w` wavelengths."""

    def __init__(
        self,
        flat: Measurement,
        grid: ImageGrid,
        w: Float64Array,
        own: slice,
        tolerance: float = _TOLERANCE,
    ) -> None:
        self.flat = flat
        # Screens are tabulated evenly in l² + m², from the centre to the corner.
        reach = float(np.abs(w).max())
        nodes = 64 + 4 * int(grid.w_phase(reach))
        radii = grid.radius_squared()
        knots = np.linspace(0, radii.max(), 64 * nodes)
        self._knots_per_pixel = (len(knots) - 1) / radii.max() * grid.cell**2
        counts, edges = np.histogram(radii[radii < 1], nodes)
        depth, share = _n_minus_one((edges[1:] + edges[:-1]) / 2), counts / counts.sum()

        counts, edges = np.histogram(np.abs(w), nodes)
        probes, likelihood = (edges[1:] + edges[:-1]) / 2, np.sqrt(counts / len(w))
        waves = _real_waves(depth, probes, likelihood)
        _, values, mixes = np.linalg.svd(np.sqrt(share)[:, None] * waves, full_matrices=False)
        rank = int(np.sum(np.cumsum(values[::-1] ** 2) > tolerance**2))
        mixes = mixes[:rank].T / values[:rank]

        screens = _real_waves(_n_minus_one(knots), probes, likelihood) @ mixes
        self.screens = np.ascontiguousarray((screens * (knots < 1)[:, None]).T, np.float32)
        table = np.linspace(-reach, reach, 16 * nodes)
        gains = (share * (waves @ mixes).T) @ np.exp(2j * np.pi * np.outer(depth, table))
        self.gains = [np.interp(w[own], table, gain).astype(np.complex64) for gain in gains]

    def forward(self, image: Float32Array) -> Complex64Array:
        values = np.zeros(len(self.gains[0]), np.complex64)
        for screen, gain in zip(self.screens, self.gains, strict=True):
            seen = np.zeros(image.shape, np.float32)
            _add_screened(image, screen, self._knots_per_pixel, seen)
            values += gain * self.flat.forward(seen)
        return values

    def add_adjoint(self, values: Complex64Array, image: Float32Array) -> None:
        for screen, gain in zip(self.screens, self.gains, strict=True):
            seen = np.zeros(image.shape, np.float32)
            self.flat.add_adjoint(gain.conj() * values, seen)
            _add_screened(seen, screen, self._knots_per_pixel, image)


def _n_minus_one(radius_squared: Float64Array) -> Float64Array:
    inside = np.minimum(radius_squared, 1)
    return -inside / (1 + np.sqrt(1 - inside))


def _real_waves(depth: Float64Array, w: Float64Array, amplitude: Float64Array) -> Float64Array:
    phase = 2 * np.pi * np.outer(depth, w)
    return np.hstack([amplitude * np.cos(phase), amplitude * np.sin(phase)])


@kernel("void(f4[:,:], f4[::1], f8, f4[:,:])")
def _add_screened(
    image: Float32Array, screen: Float32Array, knots_per_pixel: float, target: Float32Array
) -> None:
    height, width = image.shape
    across = np.empty(width, np.float32)
    for x in range(width):
        across[x] = (x - width // 2) ** 2 * knots_per_pixel
    for y in range(height):
        source, to = pointer(image[y]), pointer(target[y])
        down = np.float32((y - height // 2) ** 2 * knots_per_pixel + 0.25)
        for x in range(width):
            to[x] += source[x] * screen[np.uint32(down + across[x])]
