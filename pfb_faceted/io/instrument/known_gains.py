"""`--dde-table`: direction-dependent gains from our store or from QuartiCal, for one run."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from pfb_faceted.core.errors import InputError, OptionError
from pfb_faceted.core.geometry import (
    Bands,
    Complex64Array,
    Float32Array,
    Float64Array,
    IndexArray,
    PhaseCentre,
)
from pfb_faceted.core.visibilities import Visibilities
from pfb_faceted.io.images.fits_header import ImageCoordinates
from pfb_faceted.io.instrument.dde_store import is_gain_store, read_store
from pfb_faceted.io.instrument.quartical_gains import GainTable
from pfb_faceted.io.instrument.solution_intervals import IntervalGainLookup, antenna_labels
from pfb_faceted.io.ms.measurement_set import MeasurementSet
from pfb_faceted.io.ms.rephasing import cosines_about
from pfb_faceted.io.ms.selection import SelectedWindow
from pfb_faceted.operators.measurement import gain_basis

Directions = Sequence[tuple[float, float]]


class KnownGains(ABC):
    """A `GainLookup` that also has the solutions. The attributes are those of `set_gains`."""

    screens: Float32Array | None
    products: Float32Array
    reference: Float64Array

    @abstractmethod
    def solutions(
        self, part: SelectedWindow, chunk: dict[str, Any], channels: IndexArray
    ) -> IndexArray: ...

    @abstractmethod
    def _values(self, frequency: float) -> Complex64Array:
        """Return the (solution, m, k) gains of a band."""

    def attach(self, visibilities: Visibilities, frequency: float) -> None:
        assert visibilities.effects
        gain_basis.set_gains(
            visibilities, self._values(frequency), self.products, self.reference, None
        )
        visibilities.effects.screens = self.screens


def known_gains(
    path: str,
    directions: Directions,
    parts: Sequence[SelectedWindow],
    coordinates: ImageCoordinates,
    bands: Bands,
) -> KnownGains:
    if not is_gain_store(path):
        return _QuartiCal(path, directions, parts, coordinates)
    if directions:
        raise OptionError(f"{path} covers all directions; leave out --directions.")
    return _Stored(path, parts, coordinates, bands)


class _Stored(KnownGains):
    """A band takes the gains that are nearest in frequency."""

    def __init__(
        self,
        path: str,
        parts: Sequence[SelectedWindow],
        coordinates: ImageCoordinates,
        bands: Bands,
    ) -> None:
        self._store = store = read_store(path)
        measurement_sets = list(dict.fromkeys(part.ms for part in parts))
        places = [self._place_of(path, ms, measurement_sets) for ms in measurement_sets]
        self._gains = np.hstack(
            [store.gains[n].reshape(len(store.frequency), -1, len(store.reference)) for n in places]
        )
        self._gain_lookup = IntervalGainLookup(
            {ms: store.measurement_sets[n] for ms, n in zip(measurement_sets, places, strict=True)}
        )
        self._bands, self._is_usable = bands, np.asarray(np.isfinite(self._gains).all(axis=2))
        self.products, self.reference = (
            gain_basis.polynomial_products(store.degree),
            store.reference,
        )
        x, y, _ = cosines_about(
            store.centre, coordinates.centre, *coordinates.grid.cosines(coordinates.grid.box)
        )
        x, y = x / store.scale, y / store.scale
        self.screens = gain_basis.monomials(x, y, 2 * store.degree) if store.degree else None

    def _place_of(
        self, path: str, ms: MeasurementSet, measurement_sets: list[MeasurementSet]
    ) -> int:
        """A set is known by its name or, if the store has as many sets, by its place."""
        names = [each.name for each in self._store.measurement_sets]
        if names.count(ms.identity.name) == 1:
            place = names.index(ms.identity.name)
        elif len(names) == len(measurement_sets):
            place = measurement_sets.index(ms)
        else:
            raise InputError(
                f"{path} has gains for {', '.join(names)}, not {ms.name}; give its own."
            )
        if not {*self._store.measurement_sets[place].antennas} & {*antenna_labels(ms), "0"}:
            raise InputError(
                f"The antennas of {path} are not those of {ms.name}; give its own gains."
            )
        return place

    def _nearest(self, frequency: Any) -> Any:
        return np.abs(np.subtract.outer(frequency, self._store.frequency)).argmin(axis=-1)

    def solutions(
        self, part: SelectedWindow, chunk: dict[str, Any], channels: IndexArray
    ) -> IndexArray:
        bands = self._nearest(self._bands.centre)[
            self._bands.index_of(part.window.frequency[channels])
        ]
        places = self._gain_lookup.solutions(part, chunk, channels)
        return np.where(self._is_usable[bands, places], places, -1)

    def _values(self, frequency: float) -> Complex64Array:
        return self._gains[self._nearest(frequency), :, :, None]


class _QuartiCal(KnownGains):
    """A pixel has the gains of the nearest direction. The sky is taken to be unpolarised."""

    def __init__(
        self,
        path: str,
        directions: Directions,
        parts: Sequence[SelectedWindow],
        coordinates: ImageCoordinates,
    ) -> None:
        self._tables = {id(part): GainTable(path, part) for part in parts}
        if (count := self._tables[id(parts[0])].directions) != len(directions) and count > 1:
            raise OptionError(
                f"{path} has gains for {count} directions; give --directions for each, in order."
            )
        pieces: list[Complex64Array] = []
        self._firsts = {}
        for part in parts:
            feeds = self._tables[id(part)].feeds
            for own in self._tables[id(part)].datasets:
                gains = own.at(own.times)[0][..., feeds, :] / np.float32(len(feeds) ** 0.5)
                self._firsts[id(own)] = sum(map(len, pieces)), gains.shape[:3]
                pieces.append(gains.reshape(-1, count, 2 * len(feeds)))
        self._gains = np.vstack([np.pad(p, ((0, 0), (0, 0), (0, 4 - p.shape[2]))) for p in pieces])
        self._is_usable = np.asarray(np.isfinite(self._gains).all(axis=(1, 2)))
        self.products, self.reference, self.screens = (
            gain_basis.facet_products(count),
            np.ones(1),
            None,
        )
        if count > 1:
            cosines = coordinates.grid.cosines(coordinates.grid.box)
            centres = [
                PhaseCentre(ra, dec, coordinates.centre.frame) for ra, dec in np.radians(directions)
            ]
            offsets = (cosines_about(centre, coordinates.centre, *cosines) for centre in centres)
            nearest = np.argmin([np.hypot(east, north) for east, north, _ in offsets], axis=0)
            self.screens = (nearest == np.arange(count)[:, None, None]).astype(np.float32)
            self.reference = self.screens[
                :, coordinates.grid.ny // 2, coordinates.grid.nx // 2
            ].astype(float)

    def solutions(
        self, part: SelectedWindow, chunk: dict[str, Any], channels: IndexArray
    ) -> IndexArray:
        places = np.full((2, len(chunk["TIME"]), len(channels)), -1)
        for rows, own in self._tables[id(part)].rows_of(chunk):
            first, shape = self._firsts[id(own)]
            when = own.intervals[np.searchsorted(own.times, chunk["TIME"][rows])]
            for end in range(2):
                antennas = own.antennas[chunk[f"ANTENNA{end + 1}"][rows]]
                where = when[:, None], own.bins[channels], antennas[:, None]
                places[end, rows] = first + np.ravel_multi_index(where, shape, "wrap")
        return np.where(self._is_usable[places], places, -1)

    def _values(self, frequency: float) -> Complex64Array:
        return self._gains
