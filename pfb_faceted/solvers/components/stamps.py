"""Components as small images that have the same visibilities, so that the gridder predicts them.

Non-negative pixels cannot hold a point between their centres: on a fringe of three pixels they lose
up to half its amplitude. A stamp can, with its negative lobes. It is the inverse transform of the
component's visibilities under a taper that is flat over all the baselines, and is one half at the
Nyquist frequency. A point on a pixel's centre is then that pixel alone.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pfb_faceted.core.geometry import Box, Complex64Array, Float32Array, Float64Array
from pfb_faceted.operators.kernels.jit import kernel
from pfb_faceted.operators.kernels.simd import pointer
from pfb_faceted.sky.components import SHAPE_PARAMETERS

# The pixels on each side of a stamp's centre. With three pixels in a fringe, its error is 2e-5.
REACH = 15
# The greatest variance, in pixels², of a Gaussian that a stamp holds to four deviations.
WIDEST = (REACH / 4) ** 2
_OFFSETS = np.arange(-REACH, REACH + 1)
# Cycles per pixel. Their spacing makes the transform's period a little longer than a stamp.
_FREQUENCIES = np.arange(-27, 28) / 36
# The (3, down, across) derivatives of a Gaussian's log amplitude by its covariance.
_EXPONENTS = np.stack(
    np.broadcast_arrays(
        _FREQUENCIES[:, None] ** 2, _FREQUENCIES**2, 2 * np.outer(_FREQUENCIES, _FREQUENCIES)
    )
).astype(np.float32) * np.float32(-2 * np.pi**2)
# The (pixel, frequency) inverse transform, and the factor that differentiates by a position.
_WAVES = (np.exp(2j * np.pi * np.outer(_OFFSETS, _FREQUENCIES)) / 36).astype(np.complex64)
_SLOPE = (-2j * np.pi * _FREQUENCIES).astype(np.complex64)
# Each stamp's order of differentiation down and across, and its factor. By the heat equation, a
# derivative by a variance is half a second derivative by position.
_DERIVATIVES = [(0, 0, 1.0), (1, 0, 1.0), (0, 1, 1.0), (2, 0, 0.5), (0, 2, 0.5), (1, 1, 1.0)]
# Amplitudes that would be subnormal in single precision are slow, and add nothing.
_LEAST_EXPONENT = -30
# A covariance of rows and columns, in pixels², that changes a stamp by less than its own error.
_UNTILTED = 5e-6
_CHUNK = 256


class Stamps:
    """The stamps of components of unit flux.

    Args:
        shapes: (component, 5), as in `Components`.
        image_shape: the image's (y, x).
        highest: the highest spatial frequency along either axis, in cycles per pixel.
        rooms: (component, 2) pixels, down and across, to which the lobes should keep; by
            default `rooms_in` the image.
        with_derivatives: whether `project` is needed.
    """

    def __init__(
        self,
        shapes: Float64Array,
        image_shape: tuple[int, int],
        highest: float,
        rooms: Float64Array | None = None,
        *,
        with_derivatives: bool = False,
    ) -> None:
        self._centres = np.rint(shapes[:, :2]).astype(np.int64, order="C")
        kinds = 1 + SHAPE_PARAMETERS * with_derivatives
        self._values = np.empty((len(shapes), kinds, len(_OFFSETS), len(_OFFSETS)), np.float32)
        rooms = rooms_in(image_shape, shapes[:, :2]) if rooms is None else rooms
        # A sharp taper errs by cutting off the stamp's tails, and a soft one by reaching the
        # baselines. This width makes the two errors equal.
        widths = np.sqrt(_gap(highest) / (np.pi * rooms))
        is_tilted = np.abs(shapes[:, 4]) > _UNTILTED
        for stamps_of, chosen in ((_tilted, is_tilted), (_separable, ~is_tilted)):
            numbers = np.flatnonzero(chosen)
            for first in range(0, len(numbers), _CHUNK):
                at = numbers[first : first + _CHUNK]
                values = stamps_of(shapes[at], widths[at], _DERIVATIVES[:kinds])
                # What is left at this level is rounding, which should not fill the empty pixels.
                stamps = values[:, 0]
                stamps *= np.abs(stamps) >= 1e-6 * stamps.max(axis=(1, 2), keepdims=True)
                self._values[at] = values

    def add(self, fluxes: Float64Array, plane: Float32Array, box: Box | None = None) -> None:
        """Add the components with (component,) fluxes to a (y, x) plane, by default the image."""
        corners = self._centres - REACH - ((box.top, box.left) if box else 0)
        _add(self._values, corners, fluxes.astype(np.float32), plane)

    def project(self, image: Float32Array, box: Box | None = None) -> Float64Array:
        """Return the (component, 6) products of an image with each stamp and its derivatives."""
        corners = self._centres - REACH - ((box.top, box.left) if box else 0)
        products = np.zeros(self._values.shape[:2])
        _project(self._values, corners, image, products)
        return products


Derivatives = Sequence[tuple[int, int, float]]


def _tilted(shapes: Float64Array, widths: Float64Array, kinds: Derivatives) -> Float32Array:
    """Return (component, kind, y, x) stamps of any Gaussians."""
    down = _WAVES * _spectra(shapes[:, 0], widths[:, 0])[:, None]
    across = _WAVES.T * _spectra(shapes[:, 1], widths[:, 1])[..., None]
    exponents = np.tensordot(shapes[:, 2:].astype(np.float32), _EXPONENTS, 1)
    spectra = np.exp(np.maximum(exponents, _LEAST_EXPONENT)).astype(np.complex64)
    rows = {order: (down * _SLOPE**order) @ spectra for order in {kind[0] for kind in kinds}}
    stamps = [
        factor * (rows[order_down] @ (across * _SLOPE[:, None] ** order_across)).real
        for order_down, order_across, factor in kinds
    ]
    return np.stack(stamps, axis=1)


def _separable(shapes: Float64Array, widths: Float64Array, kinds: Derivatives) -> Float32Array:
    """Do `_tilted` for Gaussians whose axes are the image's: each is an outer product."""
    profiles = []
    for axis in range(2):
        exponents = -2 * np.pi**2 * np.outer(shapes[:, 2 + axis], _FREQUENCIES**2)
        spectra = _spectra(shapes[:, axis], widths[:, axis])
        spectra *= np.exp(np.maximum(exponents, _LEAST_EXPONENT))
        orders = [kind[axis] for kind in kinds]
        profiles.append(
            np.stack([(spectra * _SLOPE**order @ _WAVES.T).real for order in orders], 1)
        )
    down, across = profiles
    down *= np.array([kind[2] for kind in kinds], np.float32)[:, None]
    return down[..., None] * across[:, :, None]


@kernel("void(f4[:,:,:,::1], i8[:,::1], f4[::1], f4[:,:])")
def _add(stamps: Float32Array, corners: Any, fluxes: Float32Array, plane: Float32Array) -> None:
    side = stamps.shape[2]
    for number, flux in enumerate(fluxes):
        top = corners[number, 0]
        left = corners[number, 1]
        for y in range(max(-top, 0), min(side, plane.shape[0] - top) * (flux != 0)):
            for x in range(max(-left, 0), min(side, plane.shape[1] - left)):
                plane[top + y, left + x] += flux * stamps[number, 0, y, x]


@kernel("void(f4[:,:,:,::1], i8[:,::1], f4[:,:], f8[:,::1])")
def _project(
    stamps: Float32Array, corners: Any, image: Float32Array, products: Float64Array
) -> None:
    side = stamps.shape[2]
    pixels = np.empty(side * side, np.float32)
    for number in range(len(stamps)):
        top = corners[number, 0]
        left = corners[number, 1]
        pixels[:] = 0
        for y in range(max(-top, 0), min(side, image.shape[0] - top)):
            for x in range(max(-left, 0), min(side, image.shape[1] - left)):
                pixels[y * side + x] = image[top + y, left + x]
        for kind in range(stamps.shape[1]):
            stamp = pointer(stamps[number, kind])
            total = np.float32(0)
            for at in range(side * side):
                total += stamp[at] * pixels[at]
            products[number, kind] = total


def cutouts(image: Float32Array, centres: NDArray[Any], reach: int) -> Float32Array:
    """Return the (centre, y, x) pixels around (centre, 2) pixels; zero beyond the image."""
    offsets = np.arange(-reach, reach + 1)
    rows, columns = np.rint(centres).astype(int).T[..., None] + offsets
    height, width = image.shape
    is_inside = ((rows >= 0) & (rows < height))[:, :, None]
    is_inside = is_inside & ((columns >= 0) & (columns < width))[:, None]
    values = image[rows.clip(0, height - 1)[:, :, None], columns.clip(0, width - 1)[:, None]]
    return values * is_inside


def rooms_in(image_shape: tuple[int, int], positions: Float64Array) -> Float64Array:
    """Return the (component, 2) pixels of a stamp's reach that lie before the image's edges."""
    return np.clip(np.minimum(positions + 1, image_shape - positions), 1, REACH)


def edge_errors(shapes: Float64Array, image_shape: tuple[int, int], highest: float) -> Float64Array:
    """Return the (component,) share of a visibility by which the image's edges can spoil it."""
    rooms = rooms_in(image_shape, shapes[:, :2])
    of_lobes = special.erfc(np.sqrt(np.pi * _gap(highest) * rooms))
    of_wings = special.erfc((rooms - 0.5) / np.sqrt(2 * shapes[:, 2:4] + 1e-9))
    return np.sum((of_lobes + of_wings) * (rooms < REACH), axis=1) / 2


def _gap(highest: float) -> float:
    """Return the cycles per pixel over which the taper falls to a half."""
    return float(np.clip(0.5 - highest, 0.05, 0.2))


def _spectra(positions: Float64Array, widths: Float64Array) -> Complex64Array:
    """Return the (component, frequency) tapered transforms of points along one axis."""
    tapers = special.erfc((np.abs(_FREQUENCIES) - 0.5) / widths[:, None]) / 2
    shifts = np.exp(-2j * np.pi * np.outer(positions - np.rint(positions), _FREQUENCIES))
    return (np.maximum(tapers, 1e-12) * shifts).astype(np.complex64)
