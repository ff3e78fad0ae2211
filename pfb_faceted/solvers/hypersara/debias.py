"""Giving back the flux that the priors have taken.

They lower all the emission a little, and most on the largest scales, where the array sees least of
it. That leaves a bowl in the restored image. So at the end the diffuse cube is fitted to the data
alone, by a factor that is smooth within each island and common to all bands. It can neither put
flux into an empty pixel nor make any detail.
"""

from collections.abc import Mapping

import numpy as np
from scipy import ndimage
from scipy.sparse import linalg

from pfb_faceted.core.geometry import Complex64Array, Float32Array, Float64Array
from pfb_faceted.solvers.components.band_view import CellView
from pfb_faceted.solvers.constants import MARGINAL, SEARCH_STEPS
from pfb_faceted.solvers.problem import Problem


def debias(
    problem: Problem,
    views: Mapping[int, CellView],
    precisions: Mapping[int, float],
    planes: Float32Array,
    width: float,
) -> None:
    """Change (own band, y, x) planes and the views' residuals. Collective.

    The factor's prior has a mean of one, and reaches zero at MARGINAL standard deviations.

    Args:
        precisions: the factors that make each view's natural weights inverse variances.
        width: the deviation, in pixels, of the Gaussian by which the factor is smoothed.
    """
    shape = problem.grid.shape
    gain = np.float32(2 * np.pi**0.5 * width / MARGINAL)

    has_flux = (
        problem.partition.sum_planes(
            sum((np.abs(planes[i]) for i in views), np.zeros(shape, np.float32))
        )
        > 0
    )
    islands = ndimage.label(has_flux, np.ones((3, 3)))[0].ravel()
    of_islands = 1 / np.sqrt(np.maximum(np.bincount(islands), 1)) / MARGINAL
    of_islands[0] = 0

    def smoothed(values: np.ndarray) -> Float32Array:
        """Turn white noise of unit variance into a draw from that prior, less its mean."""
        image = values.reshape(shape).astype(np.float32)
        smooth = ndimage.gaussian_filter(image, width, mode="constant", truncate=MARGINAL)
        # A whole island may be as far off as any part of it.
        common = (of_islands * np.bincount(islands, image.ravel())).astype(np.float32)
        return gain * smooth + common[islands].reshape(shape)

    def predicted(factors: Float32Array) -> dict[int, Complex64Array]:
        return problem.per_band(lambda index: views[index].predict(factors * planes[index]))

    def gradient(values: Mapping[int, Complex64Array]) -> Float64Array:
        total = np.zeros(shape, np.float32)
        for index, view in views.items():
            image = view.natural_image(np.float32(precisions[index]) * values[index])
            total += planes[index] * image
        return smoothed(problem.partition.sum_planes(total)).ravel().astype(float)

    size = (problem.grid.box.size,) * 2
    curvature = linalg.LinearOperator(
        size, lambda z: z + gradient(predicted(smoothed(z))), dtype=float
    )
    # Faint emission would otherwise wait until the brightest had converged.
    diagonal = 1 + gain * np.abs(gradient(predicted(np.ones(1, np.float32))))
    scaling = linalg.LinearOperator(size, lambda z: z / diagonal, dtype=float)
    target = gradient({index: view.residual for index, view in views.items()})
    # Conjugate gradients reach the well measured scales first, so a few steps do.
    found = linalg.cg(curvature, target, maxiter=SEARCH_STEPS, M=scaling)[0]
    factors = np.maximum(smoothed(found), -1)
    for index, moved in predicted(factors).items():
        views[index].residual -= moved
        planes[index] *= 1 + factors
