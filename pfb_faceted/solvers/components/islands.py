"""Compact sources that have ended up in the diffuse cube.

Such a source was hidden by the first residual's sidelobes, or by data that have since been weighed
down. It is an island of the diffuse model that looks like one Gaussian through the beam.
"""

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.geometry import Float32Array, Float64Array, IndexArray
from pfb_faceted.sky.components import SHAPE_PARAMETERS, Components
from pfb_faceted.solvers.components.selection import RESOLVED, ResidualImage, local_maxima
from pfb_faceted.solvers.components.stamps import REACH, WIDEST, cutouts
from pfb_faceted.solvers.constants import CONTRAST, MISFIT, SIGNIFICANCE


def islands_of(
    image: ResidualImage, diffuse: Float32Array, extended: Float64Array
) -> tuple[Float64Array, Float64Array]:
    """Return the (island, 5) shapes and the (island,) radii in pixels of a (y, x) diffuse model.

    Args:
        extended: (place, 2) pixels at which a component has proved to be extended emission. An
            island there is taken only once the residual on it is noise, or it has shrunk to a
            deviation of a pixel.
    """
    seen = image.seen(diffuse)
    peaks = local_maxima(seen + image.pixels, SIGNIFICANCE * image.noise)
    peaks = peaks[seen[tuple(peaks.T)] > image.noise]
    shapes = [np.zeros((0, SHAPE_PARAMETERS))]
    radii = [np.zeros(0)]
    for widths in (1, 2, 3):
        radius = min(widths * image.width + 1, REACH)
        isolated, cores = _isolated(radius, peaks, image, diffuse)
        found, is_gaussian = _moments(peaks[isolated], cores, image)
        shapes.append(found[is_gaussian])
        radii.append(np.full(is_gaussian.sum(), radius))
        peaks = np.delete(peaks, isolated[is_gaussian], axis=0)
    islands = Components(np.vstack(shapes), np.zeros((sum(map(len, shapes)), 0)))
    is_taken = image.gaps(islands.positions, extended) > 1
    is_taken |= image.left_by(islands) < SIGNIFICANCE * image.noise
    is_taken |= islands.axes()[0][:, 1] < 1
    return islands.shapes[is_taken], np.concatenate(radii)[is_taken]


def _isolated(
    radius: float, peaks: IndexArray, image: ResidualImage, diffuse: Float32Array
) -> tuple[IndexArray, Float32Array]:
    """Return the peaks whose emission ends within a radius, and their (peak, y, x) pixels."""
    reach = int(radius + image.width / 2) + 1
    distances = np.hypot(*(np.indices((2 * reach + 1,) * 2) - reach))
    boxes = np.maximum(cutouts(diffuse, peaks, reach), 0)
    cores = boxes * (distances <= radius)
    rims = boxes[:, (distances > radius) & (distances <= reach)]
    isolated = np.flatnonzero(rims.max(axis=1) < cores.max(axis=(1, 2)) / CONTRAST**2)
    return isolated, cores[isolated]


def _moments(
    peaks: IndexArray, cores: Float32Array, image: ResidualImage
) -> tuple[Float64Array, NDArray[np.bool_]]:
    """Return the (peak, 5) shapes of (peak, y, x) pixels, and which of them are Gaussians."""
    offsets = np.indices(cores.shape[1:]) - cores.shape[1] // 2
    fluxes = cores.sum(axis=(1, 2), dtype=float) + 1e-30
    centres = np.einsum("pyx,kyx->pk", cores, offsets) / fluxes[:, None]
    covariances = np.einsum("pyx,kyx,lyx->pkl", cores, offsets, offsets) / fluxes[:, None, None]
    covariances -= centres[:, :, None] * centres[:, None]
    shapes = np.hstack([peaks + centres, covariances.reshape(-1, 4)[:, [0, 3, 1]]])

    blurred = covariances + max(image.beam**2, RESOLVED) * image.lobes.covariance
    apart = offsets - centres[..., None, None]
    gaussians = np.exp(-np.einsum("pkyx,pkl,plyx->pyx", apart, np.linalg.inv(blurred), apart) / 2)
    seen = image.seen(cores)
    heights = np.sum(seen * gaussians, axis=(1, 2)) / np.sum(gaussians**2, axis=(1, 2))
    misfits = np.abs(seen - heights[:, None, None] * gaussians).max(axis=(1, 2))
    # With this margin, the island is not handed straight back.
    is_gaussian = misfits < MISFIT / 2 * heights + image.noise
    islands = Components(shapes, fluxes[:, None])
    is_gaussian &= islands.axes()[0][:, 1] < 0.9 * WIDEST
    return shapes, is_gaussian
