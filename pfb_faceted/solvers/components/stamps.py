"""Components as small images that have the same visibilities, so that the gridder predicts them.

Non-negative pixels cannot hold a point between their centres: on a fringe of three pixels they lose
up to half its amplitude. A stamp can, with its negative lobes. It is the inverse transform of the
component's visibilities under a taper that is flat over all the baselines, and is one half at the
Nyquist frequency. A point on a pixel's centre is then that pixel alone.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pfb_faceted.core.geometry import Complex64Array, Float32Array, Float64Array
from pfb_faceted.solvers.components.catalogue import SHAPE_PARAMETERS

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
_CHUNK = 256


class Stamps:
    """The stamps of components of unit flux.

    Args:
        shapes: (component, 5), as in `Components`.
        image_shape: the image's (y, x). Stamps are cut off at its edges.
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
        self._image_shape = np.array(image_shape)
        self._centres = np.rint(shapes[:, :2]).astype(int)
        kinds = 1 + SHAPE_PARAMETERS * with_derivatives
        self._values = np.empty((len(shapes), kinds, len(_OFFSETS), len(_OFFSETS)), np.float32)
        rooms = rooms_in(image_shape, shapes[:, :2]) if rooms is None else rooms
        # A sharp taper errs by cutting off the stamp's tails, and a soft one by reaching the
        # baselines. This width makes the two errors equal.
        widths = np.sqrt(_gap(highest) / (np.pi * rooms))
        for first in range(0, len(shapes), _CHUNK):
            at = slice(first, first + _CHUNK)
            self._fill(self._values[at], shapes[at], widths[at])

    def _fill(self, values: Float32Array, shapes: Float64Array, widths: Float64Array) -> None:
        down = _waves(shapes[:, 0], widths[:, 0])
        across = _waves(shapes[:, 1], widths[:, 1]).transpose(0, 2, 1)
        exponents = np.tensordot(shapes[:, 2:].astype(np.float32), _EXPONENTS, 1)
        # Amplitudes that would be subnormal in single precision are slow, and add nothing.
        spectra = np.exp(np.maximum(exponents, -30)).astype(np.complex64)
        slope = (-2j * np.pi * _FREQUENCIES).astype(np.complex64)
        # Each stamp's order of differentiation down and across, and its factor. By the heat
        # equation, a derivative by a variance is half a second derivative by position.
        kinds = [(0, 0, 1.0), (1, 0, 1.0), (0, 1, 1.0), (2, 0, 0.5), (0, 2, 0.5), (1, 1, 1.0)]
        kinds = kinds[: values.shape[1]]
        rows = {order: (down * slope**order) @ spectra for order in {kind[0] for kind in kinds}}
        for number, (order_down, order_across, factor) in enumerate(kinds):
            columns = across * slope[:, None] ** order_across
            values[:, number] = factor * (rows[order_down] @ columns).real
        # What is left at this level is rounding, which should not fill the model's empty pixels.
        stamps = values[:, 0]
        stamps[np.abs(stamps) < 1e-6 * stamps.max(axis=(1, 2), keepdims=True)] = 0

    def add(self, fluxes: Float64Array, plane: Float32Array) -> None:
        """Add the components with (component,) fluxes to a (y, x) plane."""
        starts = np.maximum(self._centres - REACH, 0)
        stops = np.minimum(self._centres + REACH + 1, self._image_shape)
        in_plane = np.hstack([starts, stops])
        in_stamp = in_plane - np.tile(self._centres - REACH, 2)
        boxes = zip(in_plane.tolist(), in_stamp.tolist(), strict=True)
        for stamp, flux, (outer, inner) in zip(self._values, fluxes.tolist(), boxes, strict=True):
            top, left, bottom, right = inner
            part = stamp[0, top:bottom, left:right]
            top, left, bottom, right = outer
            plane[top:bottom, left:right] += flux * part

    def project(self, image: Float32Array) -> Float64Array:
        """Return the (component, 6) products of an image with each stamp and its derivatives."""
        parts = cutouts(image, self._centres, REACH)
        return np.einsum("nkyx,nyx->nk", self._values, parts).astype(float)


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


def _waves(positions: Float64Array, widths: Float64Array) -> Complex64Array:
    """Return the (component, pixel, frequency) tapered inverse transform along one axis."""
    tapers = special.erfc((np.abs(_FREQUENCIES) - 0.5) / widths[:, None]) / 2
    shifts = np.exp(-2j * np.pi * np.outer(positions - np.rint(positions), _FREQUENCIES))
    spacing = _FREQUENCIES[1] - _FREQUENCIES[0]
    waves = spacing * np.exp(2j * np.pi * np.outer(_OFFSETS, _FREQUENCIES))
    return waves.astype(np.complex64) * (tapers * shifts).astype(np.complex64)[:, None]
