"""A dirty image in a line cube."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage, special

from pfb_faceted.core.geometry import Box, Complex64Array, Float32Array
from pfb_faceted.operators.transforms.convolution import (
    Convolution,
    centred,
    doubling,
    expected_power,
    invert,
    transform,
    wrapped,
)
from pfb_faceted.sky.components import envelopes
from pfb_faceted.solvers.constants import MARGINAL, STEADY
from pfb_faceted.solvers.lines.channel import Channel, Fringe
from pfb_faceted.solvers.lines.detection import robust_rms
from pfb_faceted.solvers.lines.scales import reach_of
from pfb_faceted.solvers.muffin.cube_data import NOISE_DOUBT
from pfb_faceted.solvers.muffin.dirty_planes import DirtyPlane, mode_weights, quadratic_of
from pfb_faceted.solvers.muffin.quadratic import Quadratic


@dataclass(frozen=True)
class ImageKind:
    """Whether a cube's convolution wraps around, and whether its noise is white."""

    is_periodic: bool
    is_white: bool


class ImageChannel(Channel):
    """A dirty image and its PSF.

    Args:
        band: its number, which seeds its draws of noise.

    Attributes:
        residual: the last (y, x) one, with NaN in blank pixels.
    """

    misfit = 1.0
    noise_doubt = NOISE_DOUBT

    def __init__(self, plane: DirtyPlane, kind: ImageKind, band: int) -> None:
        self._plane = plane
        self._kind = kind
        self._band = band
        self._whole = Box.of(plane.dirty)
        self.shape = self._whole.shape
        lobes, _ = ndimage.label(plane.psf > 0.5)
        main_lobe = np.count_nonzero(lobes == lobes[tuple(size // 2 for size in lobes.shape)])
        self.beam = float(main_lobe / (2 * np.pi * np.log(2))) ** 0.5

    def convolved(self, plane: Float32Array) -> Float32Array:
        """Return the dirty image of a (y, x) model, with zeros in the blank pixels."""
        is_seen = np.isfinite(self._plane.dirty)
        operator = Convolution(self._plane.psf, is_seen, is_periodic=self._kind.is_periodic)
        return operator.pixels(operator.forward(plane))

    def subtract(self, image: Float32Array) -> None:
        """Take a (y, x) image away from the data."""
        self._plane = replace(self._plane, dirty=self._plane.dirty - image)

    def measure(self, plane: Float32Array) -> None:
        dirty = self._plane.dirty
        self._less_pixels = dirty - self.convolved(plane) if plane.any() else dirty
        self.place(self.sources)
        left = DirtyPlane(self.residual, self._plane.psf)
        noise = left.noise(**asdict(self._kind), is_residual=self.residual is not dirty)
        if not self._kind.is_white:
            # Gaps in the uv coverage lower that estimate, and sidelobes raise the image's rms.
            noise = float(np.clip(robust_rms(np.nan_to_num(self.residual)), noise, STEADY * noise))
        self.noise = max(noise, 1e-6 * float(np.nanmax(np.abs(dirty))), 1e-20)
        self.misfit = float(np.nanmean(np.square(self.residual / self.noise, dtype=float)))

    def _subtract_sources(self) -> None:
        self.residual = self._less_pixels
        if len(self.sources):
            self.residual = self.residual - self.convolved(self.stamped())

    def _frequencies(self) -> Float32Array:
        """Return the (2, y, x // 2 + 1) frequencies of the image's modes, as in a `Fringe`."""
        down, across = np.fft.fftfreq(self.shape[0]), np.fft.rfftfreq(self.shape[1])
        return -np.array(np.meshgrid(down, across, indexing="ij"), np.float32)

    def _transfer(self) -> Complex64Array:
        """Return the (y, x // 2 + 1) modes of a point at the origin, if the image wraps around."""
        return transform(wrapped(self.psf(), self.shape).astype(np.float32))

    @cached_property
    def highest(self) -> float:
        """Beyond it the PSF has only leakage from its cut edges, or its own faint wings."""
        frequencies = np.abs(self._frequencies()).max(axis=0)
        power = np.abs(self._transfer()) ** 2
        share = special.ndtr(MARGINAL)
        return float(np.quantile(frequencies, share, weights=power, method="inverted_cdf"))

    def fringes(self) -> Iterator[tuple[Complex64Array, list[Fringe]]]:
        roots = np.sqrt(mode_weights(self._plane, **asdict(self._kind))) * doubling(self.shape)
        point = (roots * self._transfer()).ravel()
        frequencies = self._frequencies().reshape(2, -1)
        phases = np.exp(2j * np.pi * (self.sources.positions @ frequencies))
        waves = point * phases * envelopes(self.sources.shapes, *frequencies)
        yield (roots * transform(self.image())).ravel(), [(each, frequencies) for each in waves]

    def image(self) -> Float32Array:
        return np.nan_to_num(self.residual)

    def noise_image(self) -> Float32Array:
        shape = self._whole.shape
        draw = np.random.default_rng(self._band).standard_normal(shape, np.float32)
        if self._kind.is_white:
            return draw
        return invert(transform(draw) * np.sqrt(expected_power(self._plane.psf, shape)), shape)

    def psf(self) -> Float32Array:
        return centred(self._plane.psf, self._whole.shape)

    def box_around(self, box: Box) -> Box:
        wider = box.padded(reach_of(self.beam) + 1) & self._whole
        # In a larger box a periodic image's sidelobes wrap around, and the whole is cheaper.
        is_large = any(
            2 * own > size for own, size in zip(wider.shape, self._whole.shape, strict=True)
        )
        return self._whole if self._kind.is_periodic and is_large else wider

    def fit(self, box: Box) -> Quadratic:
        part = DirtyPlane(box.view(self.residual, self._whole), self._plane.psf)
        is_periodic = self._kind.is_periodic and box == self._whole
        return quadratic_of(
            part, self._band, self.noise, is_periodic=is_periodic, is_white=self._kind.is_white
        )

    def set_target(self, fit: Quadratic, box: Box, part: Float32Array) -> None:
        operator = fit.operator
        assert isinstance(operator, Convolution)
        residual = operator.modes(box.view(self.residual, self._whole))
        fit.target[...] = residual + operator.forward(part)
