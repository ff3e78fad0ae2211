"""One band of a line cube, whether it holds visibilities or a dirty image."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

from pfb_faceted.core.geometry import Box, Float32Array
from pfb_faceted.core.state import StateSlice
from pfb_faceted.solvers.muffin.quadratic import Quadratic


class Channel(ABC):
    """The data less the continuum, and their residual under a model of the line.

    Attributes:
        noise: the thermal rms of `image`, as the last residual gives it.
        misfit: that residual's χ² over the noise's.
        beam: the standard deviation of a Gaussian like the beam of `image`, in pixels.
        error: the relative error of the operator of a `fit`.
    """

    noise: float
    misfit: float
    beam: float
    error = 0.0

    @abstractmethod
    def measure(self, plane: Float32Array) -> None:
        """Take the exact residual of a (y, x) model."""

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
