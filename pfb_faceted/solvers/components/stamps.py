"""Components as small images that have the same visibilities, so that the gridder predicts them.

Non-negative pixels cannot hold a point between their centres: on a fringe of three pixels they lose
up to half its amplitude. A stamp can, with its negative lobes. It is the inverse transform of the
component's visibilities under a taper that is flat over all the baselines, and is one half at the
Nyquist frequency. A point on a pixel's centre is then that pixel alone.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pfb_faceted.core.geometry import Box, Complex64Array, Float32Array, Float64Array, IndexArray
from pfb_faceted.operators.kernels.jit import kernel
from pfb_faceted.operators.kernels.simd import pointer
from pfb_faceted.sky.components import SHAPE_PARAMETERS

# The pixels on each side of a stamp's centre. With three pixels in a fringe, its error is 2e-5.
REACH = 15
# The greatest variance, in pixels², of a Gaussian that a stamp holds to four deviations. The
# components' fit makes none wider.
WIDEST = (REACH / 4) ** 2
# Each stamp's order of differentiation down and across, and its factor. By the heat equation, a
# derivative by a variance is half a second derivative by position.
_DERIVATIVES = [(0, 0, 1.0), (1, 0, 1.0), (0, 1, 1.0), (2, 0, 0.5), (0, 2, 0.5), (1, 1, 1.0)]
# Amplitudes that would be subnormal in single precision are slow, and add nothing.
_LEAST_EXPONENT = -30
# A covariance of rows and columns, in pixels², that changes a stamp by less than its own error.
_UNTILTED = 5e-6
_CHUNK = 256


class _Lattice:
    """The pixels and the spatial frequencies of stamps with one reach.

    Attributes:
        frequencies: in cycles per pixel. They make the transform's period a little over a stamp.
        exponents: the (3, down, across) derivatives of a log amplitude by a Gaussian's covariance.
        waves: the (pixel, frequency) inverse transform.
        slope: the (frequency,) factor that differentiates by a position.
    """

    def __init__(self, reach: int) -> None:
        period = 2 * reach + 6
        self.frequencies = each = np.arange(-(3 * period // 4), 3 * period // 4 + 1) / period
        powers = np.broadcast_arrays(each[:, None] ** 2, each**2, 2 * np.outer(each, each))
        self.exponents = np.stack(powers).astype(np.float32) * np.float32(-2 * np.pi**2)
        turns = np.outer(np.arange(-reach, reach + 1), each)
        self.waves = (np.exp(2j * np.pi * turns) / period).astype(np.complex64)
        self.slope = (-2j * np.pi * each).astype(np.complex64)


_lattice = cache(_Lattice)


def reaches_of(shapes: Float64Array) -> IndexArray:
    """Return the (component,) reaches of stamps: REACH, or for a wider Gaussian twice or more."""
    excess = np.maximum(shapes[:, 2:4].max(axis=1, initial=0) / (1.01 * WIDEST), 1)
    return (REACH + 1 << np.ceil(np.log2(excess) / 2).astype(np.intp)) - 1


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
        centres = np.rint(shapes[:, :2]).astype(np.int64)
        self._count = len(shapes)
        self._kinds = kinds = 1 + SHAPE_PARAMETERS * with_derivatives
        rooms = rooms_in(image_shape, shapes[:, :2]) if rooms is None else rooms
        # A sharp taper errs by cutting off the stamp's tails, and a soft one by reaching the
        # baselines. This width makes the two errors equal.
        widths = np.sqrt(_gap(highest) / (np.pi * rooms))
        reaches = reaches_of(shapes)
        # The numbers, the corners and the (component, kind, y, x) values of each size of stamp.
        self._sizes = []
        for reach in np.unique(reaches).tolist():
            own = np.flatnonzero(reaches == reach)
            values = _values_of(shapes[own], widths[own], _DERIVATIVES[:kinds], _lattice(reach))
            self._sizes.append((own, np.ascontiguousarray(centres[own] - reach), values))

    def add(self, fluxes: Float64Array, plane: Float32Array, box: Box | None = None) -> None:
        """Add the components with (component,) fluxes to a (y, x) plane, by default the image."""
        origin = (box.top, box.left) if box else 0
        for own, corners, values in self._sizes:
            _add(values, corners - origin, fluxes[own].astype(np.float32), plane)

    def project(self, image: Float32Array, box: Box | None = None) -> Float64Array:
        """Return the (component, 6) products of an image with each stamp and its derivatives."""
        origin = (box.top, box.left) if box else 0
        products = np.zeros((self._count, self._kinds))
        for own, corners, values in self._sizes:
            found = np.zeros(values.shape[:2])
            _project(values, corners - origin, image, found)
            products[own] = found
        return products


Derivatives = Sequence[tuple[int, int, float]]


def _values_of(
    shapes: Float64Array, widths: Float64Array, kinds: Derivatives, lattice: _Lattice
) -> Float32Array:
    """Return the (component, kind, y, x) stamps on one lattice."""
    side = len(lattice.waves)
    result = np.empty((len(shapes), len(kinds), side, side), np.float32)
    is_tilted = np.abs(shapes[:, 4]) > _UNTILTED
    for stamps_of, chosen in ((_tilted, is_tilted), (_separable, ~is_tilted)):
        numbers = np.flatnonzero(chosen)
        for first in range(0, len(numbers), _CHUNK):
            at = numbers[first : first + _CHUNK]
            values = stamps_of(shapes[at], widths[at], kinds, lattice)
            # What is left at this level is rounding, which should not fill the empty pixels.
            stamps = values[:, 0]
            stamps *= np.abs(stamps) >= 1e-6 * stamps.max(axis=(1, 2), keepdims=True)
            result[at] = values
    return result


def _tilted(
    shapes: Float64Array, widths: Float64Array, kinds: Derivatives, lattice: _Lattice
) -> Float32Array:
    """Return (component, kind, y, x) stamps of any Gaussians."""
    down = lattice.waves * _spectra(shapes[:, 0], widths[:, 0], lattice)[:, None]
    across = lattice.waves.T * _spectra(shapes[:, 1], widths[:, 1], lattice)[..., None]
    exponents = np.tensordot(shapes[:, 2:].astype(np.float32), lattice.exponents, 1)
    spectra = np.exp(np.maximum(exponents, _LEAST_EXPONENT)).astype(np.complex64)
    rows = {order: (down * lattice.slope**order) @ spectra for order in {kind[0] for kind in kinds}}
    stamps = [
        factor * (rows[order_down] @ (across * lattice.slope[:, None] ** order_across)).real
        for order_down, order_across, factor in kinds
    ]
    return np.stack(stamps, axis=1)


def _separable(
    shapes: Float64Array, widths: Float64Array, kinds: Derivatives, lattice: _Lattice
) -> Float32Array:
    """Do `_tilted` for Gaussians whose axes are the image's: each is an outer product."""
    profiles = []
    for axis in range(2):
        exponents = -2 * np.pi**2 * np.outer(shapes[:, 2 + axis], lattice.frequencies**2)
        spectra = _spectra(shapes[:, axis], widths[:, axis], lattice)
        spectra *= np.exp(np.maximum(exponents, _LEAST_EXPONENT))
        orders = [kind[axis] for kind in kinds]
        profiles.append(
            np.stack(
                [(spectra * lattice.slope**order @ lattice.waves.T).real for order in orders], 1
            )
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


def stamp_errors(
    shapes: Float64Array, image_shape: tuple[int, int], highest: float
) -> Float64Array:
    """Return the (2, component) shares of a visibility that a stamp's size and the edges spoil."""
    rooms = rooms_in(image_shape, shapes[:, :2])
    of_lobes = special.erfc(np.sqrt(np.pi * _gap(highest) * rooms))
    # A whole stamp's lobes have the component's amplitude at the Nyquist frequency.
    of_size = of_lobes * np.exp(-(np.pi**2) / 2 * shapes[:, 2:4]) * (rooms == REACH)
    to_edge = np.maximum(np.minimum(shapes[:, :2] + 1, image_shape - shapes[:, :2]), 1)
    of_wings = special.erfc((to_edge - 0.5) / np.sqrt(2 * shapes[:, 2:4] + 1e-9))
    is_cut = to_edge < reaches_of(shapes)[:, None]
    return np.sum([of_size, (of_lobes * (rooms < REACH) + of_wings) * is_cut], axis=2) / 2


def _gap(highest: float) -> float:
    """Return the cycles per pixel over which the taper falls to a half."""
    return float(np.clip(0.5 - highest, 0.05, 0.2))


def _spectra(positions: Float64Array, widths: Float64Array, lattice: _Lattice) -> Complex64Array:
    """Return the (component, frequency) tapered transforms of points along one axis."""
    tapers = special.erfc((np.abs(lattice.frequencies) - 0.5) / widths[:, None]) / 2
    shifts = np.exp(-2j * np.pi * np.outer(positions - np.rint(positions), lattice.frequencies))
    return (np.maximum(tapers, 1e-12) * shifts).astype(np.complex64)
