"""Finding where a residual demands negative flux, as absorption after continuum subtraction does.

Positivity also leaves troughs that are no sky: the negative halves of calibration errors, and holes
beside bright emission. So a trough counts only if it is far deeper than the noise and than every
peak, and is not filled by the model. One that is slight beside the model must have a point's PSF.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
from scipy import ndimage

from pfb_faceted.core.geometry import Box, Float32Array
from pfb_faceted.core.signed_pixels import SignedPixels
from pfb_faceted.solvers.components.band_view import mean_over_bands
from pfb_faceted.solvers.components.fitter import ComponentFitter
from pfb_faceted.solvers.components.selection import ResidualImage, local_maxima, robust_rms
from pfb_faceted.solvers.constants import MARGINAL, SIDELOBE, SIGNIFICANCE, STEADY, WAKING
from pfb_faceted.solvers.problem import Problem


def troughs_of(problem: Problem, fitter: ComponentFitter, planes: Float32Array) -> list[Box]:
    """Return new boxes in which positivity must be lifted, for any band or all. Collective.

    Args:
        planes: the (own band, y, x) diffuse model.
    """
    partition = problem.partition
    images, mean = fitter.images()

    def model(index: int) -> Float32Array:
        return fitter.renderer.stamped(index, planes[index])

    def in_band(index: int) -> list[Box]:
        thermal_noise = mean.thermal_noise / mean.shares[partition.own_bands[index]] ** 0.5
        image = replace(mean, pixels=images[index], thermal_noise=thermal_noise)
        return _troughs(image, lambda: model(index), problem.signed, fitter.allowed)

    own = [box for boxes in problem.per_band(in_band).values() for box in boxes]
    rows = np.ravel([[box.top, box.bottom, box.left, box.right] for box in own]).astype(np.int64)
    boxes = [Box(*row) for row in partition.comm.concatenate(rows).reshape(-1, 4).tolist()]
    if partition.nband > 1:
        # All ranks have the same mean image, so all or none of them ask for the mean model.
        def mean_model() -> Float32Array:
            return mean_over_bands(problem, problem.per_band(model), mean.shares)

        boxes += _troughs(mean, mean_model, problem.signed, fitter.allowed)
    return sorted(set(boxes), key=lambda box: (box.top, box.left, box.bottom, box.right))


def _troughs(
    image: ResidualImage,
    model: Callable[[], Float32Array],
    signed: SignedPixels,
    allowed: np.ndarray | None,
) -> list[Box]:
    """`model` returns the (y, x) sky, which is drawn only if there is a deep trough."""
    pixels = image.pixels
    deepest = -float(pixels.min())
    if deepest < WAKING * image.thermal_noise:
        return []
    rms = robust_rms(pixels)
    least = max(WAKING * image.thermal_noise, SIGNIFICANCE * rms, STEADY * float(pixels.max()))
    if deepest <= least:
        return []
    whole = Box.of(pixels)
    seen = cache(lambda: image.seen(model()))
    labels, _ = ndimage.label(pixels < -max(MARGINAL * rms, SIDELOBE**2 * deepest))
    extents = ndimage.find_objects(labels)
    boxes = []
    for row, column in local_maxima(-pixels, max(least, deepest / STEADY)).tolist():
        rows, columns = extents[labels[row, column] - 1]
        trough = Box(rows.start, rows.stop, columns.start, columns.stop)
        is_masked = allowed is not None and not allowed[row, column]
        if is_masked or signed.within(trough).all():
            continue
        depth = -pixels[row, column]
        nearby = (trough.padded(int(WAKING * image.width)) & whole).view(seen(), whole).max()
        # With few antennas, a source's own sidelobes set the rms.
        is_clear = depth > WAKING * rms or depth > seen().max()
        around = image.surroundings(np.array([[row, column]]), np.array([-depth]))[0]
        is_point = depth > WAKING * around
        is_sky = is_point or (is_clear and depth > SIDELOBE**2 * nearby)
        if is_sky and depth > 2 * seen()[row, column]:
            boxes.append(trough.padded(int(2 * image.width) + 1) & whole)
    return boxes
