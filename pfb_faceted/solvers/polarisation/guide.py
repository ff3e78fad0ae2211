"""What Stokes I tells the other parameters."""

from dataclasses import dataclass, field

import numpy as np

from pfb_faceted.core.geometry import Float32Array, Float64Array
from pfb_faceted.sky.components import Components
from pfb_faceted.solvers.components.rendering import highest_frequency
from pfb_faceted.solvers.components.stamps import Stamps
from pfb_faceted.solvers.hypersara.states import MajorCycleState
from pfb_faceted.solvers.problem import Problem


@dataclass(frozen=True)
class Guide:
    """A sub-cube's model of I, as the array sees it, in Jy.

    Attributes:
        components: with a flux in each band.
        indices: their (component,) spectral indices.
        outside: the (source, 5) shapes of the sources beyond the image.
        diffuse: the (own band, y, x) rest.
        index: the spectral index of the whole.
        is_bound: whether the polarised intensity stays at or below I, unless the data demand more.
    """

    components: Components
    indices: Float64Array
    outside: Float64Array
    diffuse: Float32Array
    index: float
    is_bound: bool

    def mean_plane(self, problem: Problem) -> Float32Array:
        """Return the (y, x) mean over the bands, in a problem's unit. Collective."""
        plane = problem.partition.sum_planes(self.diffuse.sum(axis=0))
        stamps = Stamps(self.components.shapes, problem.grid.shape, highest_frequency(problem))
        stamps.add(np.abs(self.components.fluxes).sum(axis=1), plane)
        return plane / np.float32(self.components.fluxes.shape[1] * problem.unit)

    def less(self, fluxes: Float64Array, diffuse: Float32Array, unit: float) -> "Guide":
        """Return the room that Q and U leave for V. The diffuse cube is changed in place.

        Args:
            fluxes: their (component, plane) model, in Jy.
            diffuse: their (own plane, y, x) one, in `unit` Jy.
        """
        own = self.components
        squares = np.sum(fluxes.reshape(*own.fluxes.shape, -1 if len(own) else 1) ** 2, axis=2)
        left = Components(own.shapes, np.sqrt(np.maximum(own.fluxes**2 - squares, 0)))
        count = len(diffuse) // max(len(self.diffuse), 1)
        for band, plane in enumerate(self.diffuse):
            is_filled = plane != 0
            used = diffuse[count * band : count * (band + 1), is_filled].astype(float) * unit
            left_squares = np.square(plane[is_filled], dtype=float) - np.sum(used**2, axis=0)
            plane[is_filled] = np.sqrt(np.maximum(left_squares, 0))
        return Guide(left, self.indices, self.outside, self.diffuse, self.index, self.is_bound)


@dataclass
class PolarisedState(MajorCycleState):
    """The state of one such solve. Its `components` are those of I and then any of its own.

    Attributes:
        spectra: for each component, the (plane, order) coefficients of `SubBands` from order one.
        rotation: for each, the rotation measure and its error in rad/m², or nothing.
        outside_spectra: for each source outside, like `spectra` but from order two.
        awake: the flat indices of the squares in which the diffuse cube may have flux.
        unbound: those of the squares in which it may be brighter than I.
        linear: for each component, the (plane,) Q and U of its fit at the bands' mean frequencies,
            which the rotation within a band has not depolarised.
    """

    spectra: list[list[float]] = field(default_factory=list)
    rotation: list[list[float]] = field(default_factory=list)
    outside_spectra: list[list[float]] = field(default_factory=list)
    awake: list[int] = field(default_factory=list)
    unbound: list[int] = field(default_factory=list)
    linear: list[list[float]] = field(default_factory=list)
