"""What a major cycle asks of the components, whichever Stokes parameter they have."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping

import numpy as np
from scipy import ndimage

from pfb_faceted.core.geometry import Complex64Array, Float32Array
from pfb_faceted.core.groups import Column
from pfb_faceted.sky.components import Components
from pfb_faceted.solvers.components.fitter import ComponentFitter
from pfb_faceted.solvers.components.gathering import Gathered
from pfb_faceted.solvers.components.lobes import Lobes
from pfb_faceted.solvers.hypersara.band_fit import Band
from pfb_faceted.solvers.hypersara.states import MajorCycleState
from pfb_faceted.solvers.problem import Problem

# Takes the exact residuals of (own band, y, x) diffuse planes and the components.
Measure = Callable[[Float32Array], None]
# Does `Gatherer.gather` on every patch, for a beam with those lobes.
Gather = Callable[[Components, float, Lobes], list[Gathered]]


class CompactSky(ABC):
    """The components of a sub-cube, in the image and outside it. The state holds their numbers.

    A method is collective unless it takes the `index` of one band. Its `planes` are the
    (own band, y, x) diffuse sky.

    Attributes:
        inside: fits those in the image.
        fits_slopes: whether a residual is to fit the slope within its band.
    """

    fits_slopes: bool

    def __init__(
        self,
        problem: Problem,
        bands: Mapping[int, Band],
        state: MajorCycleState,
        inside: ComponentFitter,
    ) -> None:
        self.problem = problem
        self.bands = bands
        self.state = state
        self.inside = inside

    @abstractmethod
    def clear(self) -> None:
        """Go back to no flux."""

    @abstractmethod
    def search(self, planes: Float32Array, measure: Measure) -> None:
        """Fit the components of an empty model, and leave the bands with their exact residuals."""

    @abstractmethod
    def refit(self, planes: Float32Array, measure: Measure) -> None:
        """Refit after an exact residual. Flux may move between the components and the planes."""

    @abstractmethod
    def outside_in(self, index: int) -> Column | None:
        """Return the visibilities of what is neither in the planes nor in `inside`."""

    @abstractmethod
    def note_residual(self, index: int, residual: Complex64Array) -> None:
        """Take what the next fit needs of a band's new (visibility,) residual."""

    def before_residuals(self, planes: Float32Array) -> None:  # noqa: B027
        """Prepare what `outside_in` needs for the residuals that are about to be taken."""

    def after_residuals(self) -> None:  # noqa: B027
        """Adjust the statistics of the residuals that have just been taken."""

    def conclude(self, gather: Gather) -> None:  # noqa: B027
        """Put the last components and their errors into the state, unless each fit has done so."""

    def lift_positivity(self, planes: Float32Array) -> None:  # noqa: B027
        """Allow negative flux where the residual demands it, unless it is allowed already."""

    def forget_images(self) -> None:
        """Free the residual images, which are due to be replaced. This is not collective."""
        self.inside.forget_images()
        for band in self.bands.values():
            band.view.forget_image()

    def without_components(self, index: int, start: Float32Array) -> Float32Array:
        """Return a user's (y, x) model, less the pixels that the components would count twice."""
        compact = ndimage.maximum_filter(np.abs(self.inside.renderer.stamped(index)), 3)
        return np.where(compact > np.abs(start) / 2, np.float32(0), start)

    def keep_as_best(self) -> None:
        """Note the components that go with the diffuse cube which divergence would restore."""
        self.state.best_components = self.state.components
        self.state.best_outside = self.state.outside

    def restore_best(self) -> None:
        self.state.components = self.state.best_components
        self.state.outside = self.state.best_outside
        self.load()

    def store(self) -> None:
        """Put the components in the image into the state."""
        self.state.components = self.inside.components.rows()
        self.state.extended = self.inside.extended.tolist()
        self.state.component_noise = self.inside.thermal_noise
        # A resumed solve then renders them just as this one does.
        self.inside.replace(self.inside.components)

    def load(self) -> None:
        """Take the components from the state."""
        state = self.state
        self.inside.thermal_noise = state.component_noise
        self.inside.extended = np.reshape(state.extended, (-1, 2))
        self.inside.replace(Components.from_rows(state.components, self.problem.partition.nband))
