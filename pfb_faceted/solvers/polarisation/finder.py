"""Finding the compact sources of Q, U or V that have too little I to have been found there."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from pfb_faceted.core.geometry import Float32Array
from pfb_faceted.solvers.components.band_view import BandView
from pfb_faceted.solvers.components.fitter import ComponentFitter
from pfb_faceted.solvers.components.selection import ResidualImage
from pfb_faceted.solvers.components.stamps import Stamps
from pfb_faceted.solvers.polarisation.guide import Guide
from pfb_faceted.solvers.polarisation.waking import at_the_beam, bars_of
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

    def beyond_intensity(
        self, images: Mapping[int, Float32Array], mean: ResidualImage
    ) -> ResidualImage:
        """Do `residual_image` of the views' images and their mean."""
        problem = self._problem
        chi2 = at_the_beam(problem, self._views, images, mean).summed(problem)
        bars = bars_of(chi2, int(problem.total([len(images)])))
        pixels = np.sqrt(chi2, dtype=np.float32) * np.float32(mean.thermal_noise)
        pixels *= chi2 > (bars.with_intensity if len(self.components) else bars.without)
        if pixels.any():
            pixels *= pixels * np.float32(self._count**0.5) > mean.seen(self._intensity)
        return replace(mean, pixels=pixels * (True if self.allowed is None else self.allowed))

    @cached_property
    def _intensity(self) -> Float32Array:
        """The (y, x) mean of I over the bands."""
        problem, guide = self._problem, self._guide
        plane = problem.partition.sum_planes(guide.diffuse.sum(axis=0))
        stamps = Stamps(guide.components.shapes, problem.grid.shape, self._highest)
        stamps.add(np.abs(guide.components.fluxes).sum(axis=1), plane)
        return plane * np.float32(self._count / problem.partition.nband / problem.unit)
