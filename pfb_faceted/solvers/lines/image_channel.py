"""A dirty image in a line cube."""

from dataclasses import asdict, dataclass, replace

import numpy as np
from scipy import ndimage

from pfb_faceted.core.geometry import Box, Float32Array
from pfb_faceted.operators.transforms.convolution import (
    Convolution,
    centred,
    expected_power,
    invert,
    transform,
)
from pfb_faceted.solvers.constants import STEADY
from pfb_faceted.solvers.lines.channel import Channel
from pfb_faceted.solvers.lines.detection import robust_rms
from pfb_faceted.solvers.muffin.dirty_planes import DirtyPlane, quadratic_of
from pfb_faceted.solvers.muffin.quadratic import Quadratic

# A box's data reach this many deviations of the beam beyond its model.
_MARGIN = 4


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

    def __init__(self, plane: DirtyPlane, kind: ImageKind, band: int) -> None:
        self._plane = plane
        self._kind = kind
        self._band = band
        self._whole = Box.of(plane.dirty)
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
        self.residual = dirty - self.convolved(plane) if plane.any() else dirty
        left = DirtyPlane(self.residual, self._plane.psf)
        noise = left.noise(**asdict(self._kind), is_residual=self.residual is not dirty)
        if not self._kind.is_white:
            # Gaps in the uv coverage lower that estimate, and sidelobes raise the image's rms.
            noise = float(np.clip(robust_rms(np.nan_to_num(self.residual)), noise, STEADY * noise))
        self.noise = max(noise, 1e-6 * float(np.nanmax(np.abs(dirty))), 1e-20)
        self.misfit = float(np.nanmean(np.square(self.residual / self.noise, dtype=float)))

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
        wider = box.padded(int(_MARGIN * self.beam) + 1) & self._whole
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
