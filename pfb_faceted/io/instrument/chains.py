"""From --gain-table, --dde-table and --parallactic to Jones terms."""

from collections.abc import Sequence

import numpy as np

from pfb_faceted.core.errors import InputError, OptionError
from pfb_faceted.core.geometry import Bands, IndexArray, PhaseCentre
from pfb_faceted.core.rows import Rows
from pfb_faceted.core.stokes import JONES_ENTRIES
from pfb_faceted.io.instrument.dde_store import GainStore, is_gain_store, read_store
from pfb_faceted.io.instrument.quartical_gains import GainTable
from pfb_faceted.io.instrument.solution_intervals import IntervalGainLookup, antenna_labels
from pfb_faceted.io.ms.measurement_set import MeasurementSet
from pfb_faceted.io.ms.rephasing import rotation
from pfb_faceted.io.ms.selection import SelectedWindow
from pfb_faceted.jones.chain import Chain
from pfb_faceted.jones.facets import Facets
from pfb_faceted.jones.gains import GainField
from pfb_faceted.jones.polynomials import Polynomials
from pfb_faceted.jones.term import CENTRE

# Right ascension and declination, in degrees.
Directions = Sequence[tuple[float, float]]


def chain_for(part: SelectedWindow, shared: Chain) -> Chain:
    """Return the terms that all parts share, between one part's known gains and its feeds."""
    gains = GainTable(part.gain_table, part) if part.gain_table else None
    if gains and gains.directions > 1:
        raise OptionError(f"{gains.name} is direction-dependent; give it as --dde-table.")
    return Chain([gains, *shared.terms, part.feed_rotation])


def read_dde_table(
    path: str,
    directions: Directions,
    parts: Sequence[SelectedWindow],
    centre: PhaseCentre,
    bands: Bands,
) -> GainField:
    """Open a store that `calibrate` wrote, or a term of QuartiCal's.

    Args:
        path, directions: as --dde-table and --directions.
        parts: the data.
        centre: the image's.
        bands: a channel takes those of a store's gains that are nearest to its band's centre.
    """
    if not is_gain_store(path):
        return _QuartiCal(path, directions, parts, centre)
    if directions:
        raise OptionError(f"{path} covers all directions; leave out --directions.")
    return _Stored(path, parts, centre, bands)


class _Stored(Polynomials):
    def __init__(
        self, path: str, parts: Sequence[SelectedWindow], centre: PhaseCentre, bands: Bands
    ) -> None:
        store = read_store(path)
        measurement_sets = list(dict.fromkeys(part.ms for part in parts))
        indices = {ms: _index_of(path, store, ms, measurement_sets) for ms in measurement_sets}
        shape = (len(store.frequency), -1, len(store.reference), 1, 1)
        values = np.hstack([store.gains[index].reshape(shape) for index in indices.values()])
        axes = rotation(store.centre, centre)[:2] / store.scale
        super().__init__(values, store.frequency, store.degree, axes)
        self.reference = store.reference
        self._bands = bands
        self._lookup = IntervalGainLookup(
            {ms: store.measurement_sets[index] for ms, index in indices.items()}
        )

    def _bands_in(self, rows: Rows) -> IndexArray:
        return self.bands_of(self._bands.centre[self._bands.index_of(rows.frequency).clip(0)])

    def solutions(self, rows: Rows) -> IndexArray:
        return self._lookup.solutions(rows)


def _index_of(
    path: str, store: GainStore, ms: MeasurementSet, measurement_sets: list[MeasurementSet]
) -> int:
    """Find an MS in the store by name or, if the store has as many as the run, by order."""
    names = [each.name for each in store.measurement_sets]
    if names.count(ms.identity.name) == 1:
        index = names.index(ms.identity.name)
    elif len(names) == len(measurement_sets):
        index = measurement_sets.index(ms)
    else:
        raise InputError(f"{path} has gains for {', '.join(names)}, not {ms.name}; give its own.")
    if not {*store.measurement_sets[index].antennas} & {*antenna_labels(ms), "0"}:
        raise InputError(f"The antennas of {path} are not those of {ms.name}; give its own gains.")
    return index


class _QuartiCal(Facets):
    def __init__(
        self,
        path: str,
        directions: Directions,
        parts: Sequence[SelectedWindow],
        centre: PhaseCentre,
    ) -> None:
        self._tables = {part.origin: GainTable(path, part) for part in parts}
        count = self._tables[parts[0].origin].directions
        if count != len(directions) and count > 1:
            raise OptionError(
                f"{path} has gains for {count} directions; give --directions for each, in order."
            )
        pieces: list[np.ndarray] = []
        # The index of each dataset's first solution.
        self._firsts = {}
        for table in self._tables.values():
            window = table.part.window
            names = (window.correlations[hand] for hand in window.parallel_hands)
            feeds = [JONES_ENTRIES.get(name, (0, 0))[0] for name in names] or [0, 1]
            for dataset in table.datasets:
                self._firsts[dataset] = sum(map(len, pieces))
                # Where one feed stands for Stokes I, its row serves for both.
                pieces.append(dataset.read()[:, :, [min(feeds), max(feeds)]])
        places = (PhaseCentre(ra, dec, centre.frame) for ra, dec in np.radians(directions))
        centres = np.array([rotation(each, centre)[2] for each in places])
        super().__init__(np.vstack(pieces)[None], centres if count > 1 else CENTRE.T)

    def solutions(self, rows: Rows) -> IndexArray:
        indices = np.zeros((2, len(rows), len(rows.channels)), np.intp)
        for own, dataset in self._tables[rows.origin].datasets_of(rows):
            indices[:, own] = self._firsts[dataset] + dataset.places(rows.take(own))[0]
        return indices
