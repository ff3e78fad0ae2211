"""The exact measurement operator with a mosaic's beams and with direction-dependent gains."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pfb_faceted.core.geometry import Box, Complex64Array, Float32Array, ImageGrid, IndexArray
from pfb_faceted.core.groups import Column
from pfb_faceted.core.visibilities import Footprint, Visibilities
from pfb_faceted.operators.measurement.gridder import Gridder, Measurement
from pfb_faceted.operators.measurement.offset_gridder import gridder_on


@dataclass(frozen=True)
class _PointingBatch:
    """The visibilities of a batch that share a pointing, by their indices in the batch."""

    indices: IndexArray | slice
    box: Box
    screen: Float32Array
    gridder: Measurement


class ScreenedGridder(Gridder):
    """Grids once for each gain screen, and each pointing only on its own box.

    `DirectionDependentEffects` gives the model. The screens and their coefficients are read at
    each call, so they may change.
    """

    def __init__(self, grid: ImageGrid, visibilities: Visibilities, nthreads: int = 1) -> None:
        assert visibilities.effects
        super().__init__(grid, visibilities.uvw, nthreads=nthreads, storage=visibilities.storage)
        self._effects = visibilities.effects

    def forward(self, image: Float32Array) -> Complex64Array:
        self.passes += bool(image.any())
        values = self.storage.new(len(self.uvw), np.complex64)
        for at in self.storage.batches(len(values)):
            values[at] = 0
            for screen, gain in self._terms(at):
                values[at] += gain * self.without_gains(image * screen, at)
        return values

    def without_gains(self, image: Float32Array, at: slice) -> Complex64Array:
        """Return the batch `at` of a (y, x) image's visibilities, with beams but no gains."""
        values = np.zeros(at.stop - at.start, np.complex64)
        if not image.any():
            return values
        for pointing in self._pointings(at):
            values[pointing.indices] = pointing.gridder.forward(
                pointing.screen * pointing.box.view(image, self.grid.box)
            )
        return values

    def image(self, values: Column) -> Float32Array:
        self.passes += 1
        plane = np.zeros(self.grid.shape, np.float32)
        for at in self.storage.batches(len(self.uvw)):
            column = values(at)
            for screen, gain in self._terms(at):
                weighted = gain.conj() * column
                mosaic = np.zeros_like(plane)
                for pointing in self._pointings(at):
                    part = np.zeros(pointing.box.shape, np.float32)
                    pointing.gridder.add_adjoint(weighted[pointing.indices], part)
                    pointing.box.view(mosaic, self.grid.box)[...] += pointing.screen * part
                plane += screen * mosaic
        return plane

    def _terms(self, at: slice) -> Iterator[tuple[Float32Array, Complex64Array]]:
        """Yield each non-zero screen, and its coefficient for each visibility of a batch."""
        effects = self._effects
        if effects.screens is None or effects.gain_pairs is None:
            yield np.ones(1, np.float32), np.ones(1, np.complex64)
            return
        for screen, gains in zip(effects.screens, effects.coefficients.T, strict=True):
            if screen.any():
                yield screen, effects.gain_pairs.spread(gains, at)

    def _pointings(self, at: slice) -> Iterator[_PointingBatch]:
        groups = self._effects.pointings
        whole_image = Footprint(self.grid.box, np.ones(1, np.float32), 1)
        for number, footprint in enumerate(self._effects.footprints or [whole_image]):
            if not footprint.box.size:
                continue
            indices = np.flatnonzero(groups.labels[at] == number) if groups else slice(None)
            uvw = self.uvw[at][indices]
            if len(uvw):
                gridder = gridder_on(self.grid, footprint.box, uvw, self.accuracy, self._nthreads)
                yield _PointingBatch(indices, footprint.box, footprint.screen, gridder)
