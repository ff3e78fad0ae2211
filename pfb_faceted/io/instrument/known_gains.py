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

# Right ascension and declination, in degrees.
Directions = Sequence[tuple[float, float]]


class KnownGains(ABC):
    """A `GainLookup` that also holds the gains.

    Attributes:
        screens: (j, y, x), as in `DirectionDependentEffects`.
        products: the products of the basis functions, as `gain_basis.set_gains` takes them.
        reference: (m,) the basis functions in the reference direction.
    """

    screens: Float32Array | None
    products: Float32Array
    reference: Float64Array

    @abstractmethod
    def solutions(
        self, part: SelectedWindow, chunk: dict[str, Any], channels: IndexArray
    ) -> IndexArray:
        """See `GainLookup.solutions`."""

    @abstractmethod
    def _values(self, frequency: float) -> Complex64Array:
        """Return the (solution, m, k) gains of a band."""

    def attach(self, visibilities: Visibilities, frequency: float) -> None:
        """Apply the gains to a band whose centre is `frequency` Hz, in index."""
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
    """Open a store that `calibrate` wrote, or a QuartiCal term with its `directions`."""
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
        store = read_store(path)
        self._store = store
        self._bands = bands
        measurement_sets = list(dict.fromkeys(part.ms for part in parts))
        indices = {ms: self._index_of(path, ms, measurement_sets) for ms in measurement_sets}
        # (band, solution, term), with the Measurement Sets' solutions end to end.
        shape = (len(store.frequency), -1, len(store.reference))
        self._gains = np.hstack([store.gains[index].reshape(shape) for index in indices.values()])
        self._gain_lookup = IntervalGainLookup(
            {ms: store.measurement_sets[index] for ms, index in indices.items()}
        )
        self._is_usable = np.asarray(np.isfinite(self._gains).all(axis=2))
        self.products = gain_basis.polynomial_products(store.degree)
        self.reference = store.reference
        cosines = coordinates.grid.cosines(coordinates.grid.box)
        east, north, _ = cosines_about(store.centre, coordinates.centre, *cosines)
        x = east / store.scale
        y = north / store.scale
        self.screens = gain_basis.monomials(x, y, 2 * store.degree) if store.degree else None

    def _index_of(
        self, path: str, ms: MeasurementSet, measurement_sets: list[MeasurementSet]
    ) -> int:
        """Find an MS in the store by name or, if the store has as many as the run, by order."""
        names = [each.name for each in self._store.measurement_sets]
        if names.count(ms.identity.name) == 1:
            index = names.index(ms.identity.name)
        elif len(names) == len(measurement_sets):
            index = measurement_sets.index(ms)
        else:
            raise InputError(
                f"{path} has gains for {', '.join(names)}, not {ms.name}; give its own."
            )
        if not {*self._store.measurement_sets[index].antennas} & {*antenna_labels(ms), "0"}:
            raise InputError(
                f"The antennas of {path} are not those of {ms.name}; give its own gains."
            )
        return index

    def _nearest(self, frequency: Any) -> Any:
        """Return the store's band that is nearest to each frequency in Hz."""
        return np.abs(np.subtract.outer(frequency, self._store.frequency)).argmin(axis=-1)

    def solutions(
        self, part: SelectedWindow, chunk: dict[str, Any], channels: IndexArray
    ) -> IndexArray:
        imaging_bands = self._bands.index_of(part.window.frequency[channels])
        stored_bands = self._nearest(self._bands.centre)[imaging_bands]
        indices = self._gain_lookup.solutions(part, chunk, channels)
        return np.where(self._is_usable[stored_bands, indices], indices, -1)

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
        count = self._tables[id(parts[0])].directions
        if count != len(directions) and count > 1:
            raise OptionError(
                f"{path} has gains for {count} directions; give --directions for each, in order."
            )
        pieces: list[Complex64Array] = []
        # For each dataset, its first solution's index and its (time, frequency, antenna) shape.
        self._extents = {}
        for part in parts:
            table = self._tables[id(part)]
            feeds = table.feeds
            for dataset in table.datasets:
                jones, _ = dataset.at(dataset.times)
                gains = jones[..., feeds, :] / np.float32(len(feeds) ** 0.5)
                first = sum(map(len, pieces))
                self._extents[id(dataset)] = (first, gains.shape[:3])
                pieces.append(gains.reshape(-1, count, 2 * len(feeds)))
        # (solution, direction, 4), padded with zeros where there is only one feed.
        padded = [np.pad(piece, ((0, 0), (0, 0), (0, 4 - piece.shape[2]))) for piece in pieces]
        self._gains = np.vstack(padded)
        self._is_usable = np.asarray(np.isfinite(self._gains).all(axis=(1, 2)))
        self.products = gain_basis.facet_products(count)
        self.reference = np.ones(1)
        self.screens = None
        if count > 1:
            grid = coordinates.grid
            cosines = grid.cosines(grid.box)
            centres = [
                PhaseCentre(ra, dec, coordinates.centre.frame) for ra, dec in np.radians(directions)
            ]
            offsets = (cosines_about(centre, coordinates.centre, *cosines) for centre in centres)
            nearest = np.argmin([np.hypot(east, north) for east, north, _ in offsets], axis=0)
            self.screens = (nearest == np.arange(count)[:, None, None]).astype(np.float32)
            self.reference = self.screens[:, grid.ny // 2, grid.nx // 2].astype(float)

    def solutions(
        self, part: SelectedWindow, chunk: dict[str, Any], channels: IndexArray
    ) -> IndexArray:
        indices = np.full((2, len(chunk["TIME"]), len(channels)), -1)
        for rows, dataset in self._tables[id(part)].rows_of(chunk):
            first, shape = self._extents[id(dataset)]
            intervals = dataset.intervals[np.searchsorted(dataset.times, chunk["TIME"][rows])]
            for end, column in enumerate(("ANTENNA1", "ANTENNA2")):
                antennas = dataset.antennas[chunk[column][rows]]
                where = (intervals[:, None], dataset.bins[channels], antennas[:, None])
                # An antenna of -1 wraps round to the last, whose gains are NaN.
                indices[end, rows] = first + np.ravel_multi_index(where, shape, "wrap")
        return np.where(self._is_usable[indices], indices, -1)

    def _values(self, frequency: float) -> Complex64Array:
        return self._gains
