"""Finding the compact sources of Q, U or V that have too little I to have been found there."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pfb_faceted.core.geometry import Float32Array
from pfb_faceted.solvers.components.band_view import BandView
from pfb_faceted.solvers.components.fitter import ComponentFitter
from pfb_faceted.solvers.components.selection import ResidualImage
from pfb_faceted.solvers.polarisation.guide import Guide
from pfb_faceted.solvers.polarisation.waking import at_the_beam, bars_of, of_errors
from pfb_faceted.solvers.problem import Problem


class Finder(ComponentFitter):
    """Fits components as Stokes I does, with a free flux in each plane. All is collective.

    Args:
        count: the parameters: two for Q and U, and otherwise one.
    """

    def __init__(
        self, problem: Problem, views: Mapping[int, BandView], guide: Guide, count: int
    ) -> None:
        super().__init__(problem, views)
        self._guide = guide
        self._count = count

    def residual_image(self) -> ResidualImage:
        """Return the planes' rms where it is significant and over what I allows; else zero."""
        return self.beyond_intensity(*self.images())

    def keep_compact(self) -> None:
        """Drop those that are wider than the beam, or are no Gaussians. Pixels hold them better.

        The views are then out of step, and need an exact residual.
        """
        partition = self._problem.partition
        shape = self._problem.grid.shape
        self.hand_back(partition.zeros(len(partition.own_bands), *shape, is_sparse=True))
        is_wide = self.components.axes()[0][:, 1] > self.beam**2
        self.extended = np.vstack([self.extended, self.components.positions[is_wide]])
        self.replace(self.components[~is_wide])

    def beyond_intensity(
        self, images: Mapping[int, Float32Array], mean: ResidualImage
    ) -> ResidualImage:
        """Do `residual_image` of the views' images and their mean."""
        problem = self._problem
        chi2 = at_the_beam(problem, self._views, images, mean).summed(problem)
        freedom = int(problem.total([len(images)]))
        bars = bars_of(chi2, freedom)
        pixels = np.sqrt(chi2, dtype=np.float32) * np.float32(mean.thermal_noise)
        pixels *= chi2 > (bars.with_intensity if len(self.components) else bars.without)
        if pixels.any():
            intensity = mean.seen(self._guide.mean_plane(problem)) / np.float32(self._count**0.5)
            errors = of_errors(chi2, freedom, float(intensity.max()) / mean.thermal_noise)
            pixels *= (pixels > intensity) & (chi2 > errors)
        return replace(mean, pixels=pixels * (True if self.allowed is None else self.allowed))
