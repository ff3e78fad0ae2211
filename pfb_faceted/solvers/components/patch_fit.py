"""Fitting a few non-negative pixels, and points between them, to a residual image."""

import numpy as np
from scipy import optimize

from pfb_faceted.core.geometry import Float32Array, Float64Array, ImageGrid, IndexArray
from pfb_faceted.solvers.components.sinc_kernel import REACH, PointKernel

# The least eigenvalue, over the greatest, that the quick operator's residual image determines.
_LEAST_CURVATURE = 1e-4
_POSITION_STEPS = 6
# The change expected of a pixel in a major cycle, over the brightest one.
_EXPECTED_CHANGE = 0.1


class PatchFit:
    """Least squares in the few combinations of (pixel, 2) `pixels` that the array can measure.

    Args:
        probes: (probe, 3) coordinates, drawn in proportion to the residual image's weights.
    """

    def __init__(self, grid: ImageGrid, probes: Float64Array, pixels: IndexArray) -> None:
        self.pixels, self._shape, self._centre = pixels, np.array(grid.shape), pixels.mean(axis=0)
        u, v, w = probes.T
        north, west = (self._centre - self._shape // 2) * grid.cell
        n = np.sqrt(max(1 - north**2 - west**2, 1e-2))
        self._turns = 2 * np.pi * grid.cell * np.stack([v - w * north / n, -u - w * west / n])
        self._pixel_waves = self._waves(pixels)[0]

    def _waves(self, positions: IndexArray | Float64Array) -> Float64Array:
        """Return (3, position, value): the probes of unit sources, and their two derivatives."""
        waves = np.exp(1j * (positions - self._centre) @ self._turns) / self._turns.shape[1] ** 0.5
        factors = np.vstack([np.ones(self._turns.shape[1]), 1j * self._turns])
        return np.ascontiguousarray(factors[:, None] * waves).view(float)

    def among(self, points: Float64Array) -> IndexArray:
        """Return the rows of the (flux, row, column) points that lie on these pixels."""
        distances = np.abs(points[:, None, 1:] - self.pixels).max(axis=2).min(axis=1)
        return np.flatnonzero((points[:, 0] > 0) & (distances <= 0.5))

    def observe(
        self, values: Float32Array, points: Float64Array, image: Float32Array, kernel: PointKernel
    ) -> None:
        """Recover the local data from the model there and the image of its residual."""
        if len(points):
            # A point has combinations of its own. Those of nearby positions come with them.
            around = np.vstack([points[:, 1:] + step for step in _AROUND])
            slopes = [kernel.read(position, image) for position in around]
        else:
            around, slopes = np.zeros((0, 2)), []
        design = np.vstack([self._pixel_waves, self._waves(around)[0]])
        squares, vectors = np.linalg.eigh(design @ design.T)
        kept = squares > _LEAST_CURVATURE * squares[-1]
        whitening = (vectors[:, kept] / np.sqrt(squares[kept])).T
        self._basis = whitening @ design
        self._columns = self._basis @ self._pixel_waves.T
        self._data = whitening @ np.concatenate([image[tuple(self.pixels.T)], slopes])
        self._data += self._columns @ values + self._seen(points[:, 1:])[0] @ points[:, 0]

    def _seen(self, positions: Float64Array) -> Float64Array:
        return self._basis @ self._waves(positions).transpose(0, 2, 1)

    def improve(self, points: Float64Array, worthwhile: float) -> tuple[Float64Array, Float64Array]:
        """Return the best pixels and points, with one more point if it removes so much flux."""
        values, points, left = self._fit(points[:, 1:])
        if left > worthwhile and values.any():
            near = np.abs(self.pixels - self.pixels[values.argmax()]).max(axis=1) <= 1
            guess = np.average(self.pixels[near], axis=0, weights=values[near])
            if np.all((guess >= REACH) & (guess < self._shape - REACH - 1)):
                fewer, more, less = self._fit(np.vstack([points[:, 1:], guess]))
                if left**2 - less**2 > worthwhile**2:
                    return fewer, more
        return values, points

    def _fit(self, positions: Float64Array) -> tuple[Float64Array, Float64Array, float]:
        """Return pixels, points and the norm of what is left, after Gauss-Newton steps."""
        count, low, high = len(self.pixels), self.pixels.min(axis=0), self.pixels.max(axis=0)
        for _ in range(_POSITION_STEPS * bool(len(positions))):
            still, down, across = self._seen(positions)
            found = self._solve(self._columns, still, down, across, -down, -across)[0]
            flux, *moments = found[count:].reshape(5, -1)
            shifts = np.subtract(moments[:2], moments[2:]) / np.maximum(flux, 1e-30)
            positions = np.clip(positions + np.clip(shifts.T, -0.3, 0.3), low, high)
            if np.abs(shifts).max() < 1e-3:
                break
        found, left = self._solve(self._columns, self._seen(positions)[0])
        return found[:count], np.column_stack([found[count:], positions]), left

    def _solve(self, *columns: Float64Array) -> tuple[Float64Array, float]:
        matrix = np.hstack(columns)
        found, left = optimize.nnls(matrix, self._data, maxiter=100 * matrix.shape[1])
        return found, float(left)

    def nudge(self, values: Float32Array, rms: float) -> Float64Array:
        """Return the best pixels that are near `values`, where the image's errors are `rms`."""
        damping = rms / max(_EXPECTED_CHANGE * values.max(), rms, 1e-30)
        matrix = np.vstack([self._columns, damping * np.eye(len(values))])
        wanted = np.concatenate([self._data, damping * values])
        return np.asarray(optimize.nnls(matrix, wanted, maxiter=100 * len(values))[0])


_AROUND = np.array([[0, 0], [0.5, 0], [0, 0.5]])
