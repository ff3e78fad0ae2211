"""One band of a line cube, whether it holds visibilities or a dirty image."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from pfb_faceted.core.geometry import Box, Complex64Array, Float32Array, Float64Array
from pfb_faceted.core.state import StateSlice
from pfb_faceted.sky.components import Components
from pfb_faceted.solvers.components.stamps import Stamps, rooms_in
from pfb_faceted.solvers.lines.scales import Mask
from pfb_faceted.solvers.muffin.quadratic import Quadratic

# A source's (datum,) values for a unit flux, and its (2, datum) frequencies as `waves_of` has them.
Fringe = tuple[Complex64Array, Float32Array]


class Channel(ABC):
    """The data less the continuum, and their residual under a model of the line.

    Attributes:
        noise: the thermal rms of `image`, as the last residual gives it.
        noise_doubt: the factor by which the sky may have put that out.
        misfit: that residual's χ² over the noise's.
        beam: the standard deviation of a Gaussian like the beam of `image`, in pixels.
        error: the relative error of the operator of a `fit`.
        shape: the image's (y, x).
        sources: the points and Gaussians that the line has beside its pixels, with one plane.
    """

    noise: float
    noise_doubt = 1.0
    misfit: float
    beam: float
    error = 0.0
    shape: tuple[int, int]
    sources = Components.from_rows([], 1)

    @property
    @abstractmethod
    def highest(self) -> float:
        """The data's highest spatial frequency along either axis, in cycles per pixel."""

    @abstractmethod
    def measure(self, plane: Float32Array) -> None:
        """Take the exact residual of a (y, x) model and the `sources`."""

    def place(self, sources: Components) -> None:
        """Change the `sources` and the residual, but not its statistics."""
        self.sources = Components(sources.shapes, sources.terms, self.is_outside(sources.positions))
        self._subtract_sources()

    @abstractmethod
    def _subtract_sources(self) -> None:
        """Set the residual, given that of the last model's pixels."""

    @abstractmethod
    def fringes(self) -> Iterator[tuple[Complex64Array, list[Fringe]]]:
        """Yield parts of the (datum,) residual, with each source's fringe in them.

        Both are weighted, so that each real value has the rms `noise`. The fringes only steer a
        fit, and may be approximate.
        """

    def believed(self, ratio: float) -> float:
        """Return what is beyond doubt of the ratio between two such channels' `noise`."""
        return ratio / float(np.clip(ratio, 1 / self.noise_doubt, self.noise_doubt))

    def is_outside(self, positions: Float64Array) -> Mask:
        """Tell which (source, 2) rows and columns lie in no pixel."""
        pixels = np.rint(positions)
        return np.asarray(((pixels < 0) | (pixels >= self.shape)).any(axis=1))

    def stamped(self, allowed: Mask | None = None) -> Float32Array:
        """Return the (y, x) sources in the image, which keep to any `allowed` pixels."""
        plane = np.zeros(self.shape, np.float32)
        inside = self.sources[~self.sources.is_outside]
        if not len(inside):
            return plane
        rooms = rooms_in(self.shape, inside.positions)
        if allowed is not None and not allowed.all():
            pixels = np.rint(inside.positions).astype(int).T
            distances = ndimage.distance_transform_cdt(allowed)[*pixels]
            rooms = np.minimum(rooms, np.maximum(distances - 0.5, 1)[:, None])
        stamps = Stamps(inside.shapes, self.shape, self.highest, rooms)
        kept = np.ones_like(plane) if allowed is None else allowed.astype(np.float32)
        # Lobes that are cut off must not change a flux.
        sums = stamps.project(kept)[:, 0]
        stamps.add(inside.fluxes[:, 0] / np.where(sums > 0, sums, 1), plane)
        return plane * kept

    @abstractmethod
    def image(self) -> Float32Array:
        """Return the (y, x) image of the residual, in which a point's peak is its flux."""

    @abstractmethod
    def noise_image(self) -> Float32Array:
        """Return a (y, x) draw of the noise in `image`, over its rms."""

    @abstractmethod
    def psf(self) -> Float32Array:
        """Return the (y, x) `image` of a point in the middle."""

    @abstractmethod
    def box_around(self, box: Box) -> Box:
        """Return the pixels that a `fit` needs for a model within a box."""

    @abstractmethod
    def fit(self, box: Box) -> Quadratic:
        """Return the data term of a box, without its target. Its `noise` is this channel's."""

    @abstractmethod
    def set_target(self, fit: Quadratic, box: Box, part: Float32Array) -> None:
        """Set the last `fit`'s target so that the box's (y, x) model leaves the residual."""

    def learn_blocks(self) -> bool:
        """Learn the data blocks' weights from the residual. Return whether they changed much."""
        return False

    def learn_baseline_scans(self) -> bool:
        """Do the same for each baseline in each scan."""
        return False

    def state_slices(self) -> Iterator[StateSlice]:
        """Yield what has been learned."""
        yield from ()
