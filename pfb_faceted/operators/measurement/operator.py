"""The exact measurement operator of one band, with its beams and its direction-dependent gains."""

from collections.abc import Iterator
from copy import copy
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from pfb_faceted.core.column_storage import ColumnStorage
from pfb_faceted.core.geometry import Complex64Array, Float32Array, Float64Array, ImageGrid
from pfb_faceted.core.groups import Column
from pfb_faceted.core.rows import Uvw
from pfb_faceted.core.visibilities import (
    DirectionDependentEffects,
    Footprint,
    Reduction,
    Visibilities,
)
from pfb_faceted.operators.measurement.direct_sum import DirectSum
from pfb_faceted.operators.measurement.gridder import Gridder
from pfb_faceted.operators.measurement.offset_gridder import OffsetGridder, gridder_on
from pfb_faceted.sky.components import Components
from pfb_faceted.sky.sky import Sky, polynomial_at

# The higher orders of a spectrum are smaller by the band's fractional width at least, so they may
# be this much less accurate.
_ROUGHER = 10


class Operator:
    """Φ, from the apparent sky on a grid to this rank's visibilities.

    An `accuracy` is the relative rms error, at least 1e-6. A mosaic's pointings are each gridded on
    their own box, and all of them once for each screen of the gains. The screens and their
    coefficients are read from `effects` at each call, so they may change.

    Args:
        uvw: (visibility, 3) in wavelengths.
        offsets: (visibility,) ν / ν̄ - 1, unless they are all zero.
        reduction: set if the visibilities are the means of uv cells.
        shift: the l and m of the grid's middle pixel.

    Attributes:
        passes: the predictions and the images that it has made.
    """

    def __init__(
        self,
        grid: ImageGrid,
        uvw: Uvw,
        offsets: Float32Array | None = None,
        effects: DirectionDependentEffects | None = None,
        nthreads: int = 1,
        storage: ColumnStorage | None = None,
        reduction: Reduction | None = None,
        shift: tuple[float, float] = (0, 0),
    ) -> None:
        self.grid = grid
        self.passes = 0
        self._uvw = uvw
        self._offsets = offsets
        self._effects = effects = effects or DirectionDependentEffects()
        self._pointings = effects.pointings.labels if effects.pointings else None
        self._has_gains = True
        self._nthreads = nthreads
        self._storage = storage or ColumnStorage()
        self._reduction = reduction
        self._shift = shift

    @cached_property
    def _gridder(self) -> Gridder:
        if self._reduction:
            from pfb_faceted.operators.measurement.holography import ReducedGridder

            return ReducedGridder(self.grid, self._uvw[:], self._reduction, self._nthreads)
        return Gridder(self.grid, self._uvw, self._nthreads, self._storage)

    @property
    def longest(self) -> Float64Array:
        """The greatest |u|, |v| and |w|, in wavelengths."""
        return self._gridder.longest

    @property
    def is_plain(self) -> bool:
        """Whether every visibility is the Fourier transform of one sky, at its own uvw."""
        return not (self._reduction or self._effects.varies_between_visibilities)

    @property
    def takes_patches(self) -> bool:
        """Whether the visibilities can be averaged into the wide cells of a small box."""
        effects = self._effects
        return not (self._reduction or effects.screens is not None or effects.gains_screens)

    @property
    def sees_outside(self) -> bool:
        """Whether a source beyond the image is still in the visibilities, as after no reduction."""
        return not self._reduction

    def beams_towards(self, components: Components) -> Float64Array:
        """Return the (pointing, component) factors on the fluxes of directly summed components.

        A mosaic's sources have their true flux, and are seen through each beam. Otherwise the flux
        is apparent, and the beam is not trusted so far out.
        """
        directions = (components.on_sky(self.grid)[0] + [0, 0, 1]).T
        powers = [each.power(directions) for each in self._effects.footprints if each.power]
        return np.vstack(powers or [np.ones(len(components))])

    def predict(self, sky: Sky, accuracy: float) -> Complex64Array:
        """Return the (visibility,) values of a sky, in its own unit.

        The accuracy is relative to the lowest order of its images.
        """
        values = None
        for image, polynomial in sky.layers(has_channels=self._offsets is not None):
            layer = self.forward(image, accuracy * (1 if values is None else _ROUGHER))
            for at in () if values is None and polynomial == [1] else self._spans():
                layer[at] *= polynomial_at(self._offsets_in(at), polynomial)
                layer[at] += 0 if values is None else values[at]
            values = layer
        values = self._zeros() if values is None else values
        if direct := self.direct(sky.components):
            for at in self._spans():
                values[at] += direct(at)
        return values

    def residual(self, data: Complex64Array, sky: Sky, accuracy: float) -> Complex64Array:
        """Return (visibility,) data less the values of a sky."""
        values = self.predict(sky, accuracy)
        for at in self._spans():
            np.subtract(data[at], values[at], out=values[at])
        return values

    def direct(self, components: Components) -> Column | None:
        """Return the exact visibilities of a table with one plane, or None if it has no flux."""
        components = components[np.flatnonzero(components.terms.any(axis=(1, 2)))]
        if not len(components):
            return None
        direct_sum = DirectSum(*components.on_sky(self.grid))
        seen = self.beams_towards(components)[..., None] * components.terms[:, 0]
        return partial(self._summed, direct_sum, seen)

    def _summed(self, direct_sum: DirectSum, seen: Float64Array, at: slice) -> Complex64Array:
        """Return a span of the values of (pointing, component, power) apparent fluxes."""
        uvw = self._uvw[at]
        if self._pointings is None:
            return direct_sum.of_polynomials(uvw, self._offsets_in(at), seen[0])
        offsets = np.broadcast_to(self._offsets_in(at), len(uvw))
        values = np.zeros(len(uvw), np.complex64)
        for number in np.flatnonzero(seen.any(axis=(1, 2))):
            own = self._pointings[at] == number
            values[own] = direct_sum.of_polynomials(uvw[own], offsets[own], seen[number])
        return values

    def matched(
        self, components: Components, values: np.ndarray, at: slice, *, is_squared: bool = False
    ) -> Float64Array:
        """Return the (component, set) adjoint of `direct`, of a span's (visibility, set) values.

        Args:
            is_squared: whether each unit source's squared amplitude takes the place of its values.
        """
        offsets, widths = components.on_sky(self.grid)
        beams = self.beams_towards(components)[..., None] ** (1 + is_squared)
        direct_sum = DirectSum(offsets * (not is_squared), widths * (1 + is_squared) ** 0.5)
        uvw = self._uvw[at]
        if self._pointings is None:
            return beams[0] * direct_sum.matched(uvw, values)
        masks = (self._pointings[at] == number for number in range(len(beams)))
        return np.sum(beams * [direct_sum.matched(uvw[own], values[own]) for own in masks], axis=0)

    def forward(self, image: Float32Array, accuracy: float) -> Complex64Array:
        """Return the (visibility,) values of a (y, x) image in flux per pixel."""
        if not image.any():
            return self._zeros()
        self.passes += 1
        if self._is_one_transform:
            return self._gridder.forward(image, accuracy)
        values = self._zeros()
        for at in self._storage.batches(len(values)):
            for screen, gain in self._screens(at):
                screened = image * screen
                for own, footprint, gridder in self._pointings_in(at):
                    seen = footprint.screen * footprint.box.view(screened, self.grid.box)
                    if seen.any():
                        values[at][own] += gain[own] * gridder.forward(seen, accuracy)
        return values

    def adjoint(self, values: Column, accuracy: float) -> Float32Array:
        """Return the real (y, x) part of Φ† applied to (visibility,) values."""
        self.passes += 1
        if self._is_one_transform:
            return self._gridder.image(values, accuracy)
        plane = np.zeros(self.grid.shape, np.float32)
        for at in self._storage.batches(len(self._uvw)):
            column = values(at)
            for screen, gain in self._screens(at):
                weighted = gain.conj() * column
                mosaic = np.zeros_like(plane)
                for own, footprint, gridder in self._pointings_in(at):
                    part = gridder.image(weighted[own].__getitem__, accuracy)
                    footprint.box.view(mosaic, self.grid.box)[...] += footprint.screen * part
                plane += screen * mosaic
        return plane

    def at(self, accuracy: float) -> "AtAccuracy":
        """Return it as a `Measurement`, for an iteration that keeps to one accuracy."""
        return AtAccuracy(self, accuracy)

    def without_gains(self, at: slice) -> "Operator":
        """Return the operator of a batch of the visibilities, with their beams alone."""
        part = copy(self)
        vars(part).pop("_gridder", None)
        part._uvw = self._uvw[at]
        part._offsets = None if self._offsets is None else self._offsets[at]
        part._pointings = None if self._pointings is None else self._pointings[at]
        part._has_gains = False
        part._storage = ColumnStorage()
        return part

    @property
    def _is_one_transform(self) -> bool:
        has_screens = self._has_gains and self._effects.screens is not None
        return self._pointings is None and not (has_screens or any(self._shift))

    def _screens(self, at: slice) -> Iterator[tuple[Float32Array, Complex64Array]]:
        """Yield each non-zero screen, and its coefficient for each visibility of a batch."""
        effects = self._effects
        if not self._has_gains or effects.screens is None or effects.gain_pairs is None:
            yield np.ones(1, np.float32), np.broadcast_to(np.complex64(1), at.stop - at.start)
            return
        for screen, gains in zip(effects.screens, effects.coefficients.T, strict=True):
            if screen.any():
                yield screen, effects.gain_pairs.spread(gains, at)

    def _pointings_in(self, at: slice) -> Iterator[tuple[Any, Footprint, Gridder | OffsetGridder]]:
        """Yield each pointing's indices in a batch, its footprint, and the gridder of its box."""
        whole_image = Footprint(self.grid.box, np.ones(1, np.float32), 1)
        labels = self._pointings
        for number, footprint in enumerate(self._effects.footprints or [whole_image]):
            indices = slice(None) if labels is None else np.flatnonzero(labels[at] == number)
            uvw = self._uvw[at][indices]
            if footprint.box.size and len(uvw):
                gridder = gridder_on(self.grid, footprint.box, uvw, self._nthreads, self._shift)
                yield indices, footprint, gridder

    def _offsets_in(self, at: slice) -> Float32Array:
        return np.zeros(1, np.float32) if self._offsets is None else self._offsets[at]

    def _spans(self) -> Iterator[slice]:
        return self._storage.spans(len(self._uvw))

    def _zeros(self) -> Complex64Array:
        values = self._storage.new(len(self._uvw), np.complex64)
        for at in self._spans():
            values[at] = 0
        return values


class AtAccuracy(NamedTuple):
    """An operator as a `Measurement`."""

    operator: Operator
    accuracy: float

    def forward(self, image: Float32Array) -> Complex64Array:
        return self.operator.forward(image, self.accuracy)

    def add_adjoint(self, values: Complex64Array, image: Float32Array) -> None:
        image += self.operator.adjoint(values.__getitem__, self.accuracy)


def operator_of(grid: ImageGrid, band: Visibilities, nthreads: int) -> Operator:
    """Return the operator of this rank's visibilities of one band."""
    return Operator(
        grid, band.uvw, band.channel_offsets, band.effects, nthreads, band.storage, band.reduction
    )
