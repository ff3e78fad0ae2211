"""Where a run's data come from: Measurement Sets, a store of reduced data, or dirty images."""

import logging
import zlib
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import fields, replace
from itertools import compress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.channels import ChannelAxis
from pfb_faceted.core.column_storage import ColumnStorage
from pfb_faceted.core.communicator import Communicator
from pfb_faceted.core.errors import InputError, OptionError
from pfb_faceted.core.geometry import ARCSEC, Bands, Float32Array, ImageGrid, IndexArray
from pfb_faceted.core.stokes import STOKES
from pfb_faceted.core.visibilities import Visibilities
from pfb_faceted.io.files.staging import MANIFEST
from pfb_faceted.io.images.fits_header import ImageCoordinates
from pfb_faceted.io.instrument.pointings import Pointings
from pfb_faceted.io.ms.caveats import warn_of_metadata
from pfb_faceted.io.ms.observation import Observation
from pfb_faceted.io.reading.band_reader import LOSSES, BandReader
from pfb_faceted.io.reading.blocks import Blocking
from pfb_faceted.io.reading.channel_maps import band_counts
from pfb_faceted.jones.chain import Chain
from pfb_faceted.jones.gains import AntennaGains
from pfb_faceted.jones.term import Term
from pfb_faceted.planning.default_grid import round_down
from pfb_faceted.settings import Directional, Reading
from pfb_faceted.settings.options import flag_of

log = logging.getLogger(__name__)

# For each band that this rank reads, the communicator of the ranks that share the band.
BandComms = Mapping[int, Communicator]
# Reads some bands into the storage that its second argument makes.
Read = Callable[[BandComms, Callable[[], ColumnStorage]], dict[int, Visibilities]]
# Likewise, for each of several Stokes parameters.
ReadAll = Callable[[BandComms, Callable[[], ColumnStorage]], list[dict[int, Visibilities]]]
Outcome = TypeVar("Outcome")
# Warn above this relative rms error in the reduced data of a source at the image's corner.
_NOTABLE_W_ERROR = 0.01


class DataSource:
    """Visibilities that have been counted, but not read.

    Attributes:
        counts: (band,) integer numbers of unflagged visibilities.
        rows: the number of selected rows of Measurement Sets.
        losses: after `read`, the unflagged visibilities that were left out, by cause.
        digests: if this is not None, it gains the number of visibilities and their checksum for
            each band that this rank reads.
    """

    coordinates: ImageCoordinates
    bands: Bands
    counts: IndexArray
    losses: dict[str, int]
    digests: dict[int, tuple[int, int]] | None = None
    rows: int = 0

    def read(
        self, band_comms: BandComms, new_storage: Callable[[], ColumnStorage], world: Communicator
    ) -> dict[int, Visibilities]:
        """Return this rank's visibilities by band, and log what was read. All ranks must call it.

        Args:
            band_comms: the bands to read on this rank, each with its band communicator.
            new_storage: makes the storage for visibilities, in memory or on disk.
            world: the communicator of all ranks.
        """
        return self.read_with(lambda read: read(band_comms, new_storage), world)

    def read_with(self, work: Callable[[Read], Outcome], world: Communicator) -> Outcome:
        """Do `read` in parts: `work` reads each band once, with the function that it is given."""
        return work(lambda *bands: self._noted(self.read_again(*bands)))

    def _noted(self, bands: dict[int, Visibilities]) -> dict[int, Visibilities]:
        if self.digests is not None:
            self.digests |= {band: (own.count, own.digest()) for band, own in bands.items()}
        return bands

    def read_again(
        self, band_comms: BandComms, new_storage: Callable[[], ColumnStorage]
    ) -> dict[int, Visibilities]:
        """Return some bands once more, without a word in the log."""
        return {}

    def describe(self) -> dict[str, Any]:
        """Return the `usable_share`, `longest_baseline` and `w_phase` that `info` shows."""
        return {}

    def describe_block(self, key: int) -> dict[str, Any]:
        """Return the summary's labels for a data block, such as its MS and spectral window."""
        return {}


class MsSource(DataSource):
    """Visibilities in Measurement Sets.

    Attributes:
        pointings: each field's primary beam, if one is applied.
        gain_lookup: finds each visibility's gains, whether known or to be solved for.
        terms: any more Jones terms.
    """

    terms: Sequence[Term] = ()

    def __init__(
        self, blocking: Blocking, grid: ImageGrid, bands: Bands, pointings: Pointings | None = None
    ) -> None:
        self.blocking = blocking
        self.observation = blocking.observation
        self.bands = bands
        self.coordinates = coordinates_of(self.observation, grid)
        self.pointings = pointings
        self.counts = band_counts(self.observation, bands)
        self.rows = sum(part.rows for part in self.observation.parts)
        self.losses: dict[str, int] = {}
        self.gain_lookup: AntennaGains | None = None
        self._keeps_zeros = ""

    @property
    def chain(self) -> Chain:
        """The Jones terms that all the parts share."""
        return Chain([*self.terms, self.gain_lookup, self.pointings])

    def read_with(self, work: Callable[[Read], Outcome], world: Communicator) -> Outcome:
        return self.read_beside([], lambda read: work(lambda *bands: read(*bands)[0]), world)

    def read_beside(
        self, others: list["MsSource"], work: Callable[[ReadAll], Outcome], world: Communicator
    ) -> Outcome:
        """Do `read_with` for this Stokes parameter and for `others`, from `in_stokes`, at once."""
        warn_of_metadata(self.observation.parts if world.is_root else ())
        sources = [self, *others]
        reader = self._reader(sources)

        def read(*bands: Any) -> list[dict[int, Visibilities]]:
            pairs = zip(sources, reader.read(*bands), strict=True)
            return [source._noted(self._with_effects(own)) for source, own in pairs]

        outcome = work(read)
        kept, zeros = world.sum([[each["kept"], each["zero"]] for each in reader.tallies]).T
        if (is_blank := (kept == 0) & (zeros > 0)).any():
            log.warning(
                "Every visibility has a parallel hand that is exactly zero; check the column."
            )
            blank = compress(sources, is_blank)
            self._keeps_zeros = "".join(each.observation.parts[0].stokes for each in blank)
            reader = self._reader(sources)
            outcome = work(read)
        for source, tally in zip(sources, reader.tallies, strict=True):
            count, *losses = map(int, world.sum([tally[each] for each in ("kept", *LOSSES)]))
            source.losses = dict(zip(LOSSES, losses, strict=True))
            source._report_losses(count)
        self._report_reading(reader, world)
        return outcome

    def read_again(
        self, band_comms: BandComms, new_storage: Callable[[], ColumnStorage]
    ) -> dict[int, Visibilities]:
        return self._with_effects(self._reader([self]).read(band_comms, new_storage)[0])

    def regrouped(self, is_used: NDArray[np.bool_], bands: Bands) -> "MsSource":
        """Return the data of the present bands in a (band,) mask, in other `bands`."""
        source = copy(self)
        source.observation = self.observation.only_in(self.bands, is_used)
        source.bands = bands
        source.digests = None
        source.counts = band_counts(source.observation, bands)
        return source

    def in_stokes(self, stokes: str) -> "MsSource":
        """Return the data of another Stokes parameter."""
        source = copy(self)
        source.observation = self.observation.in_stokes(stokes)
        source.coordinates = replace(self.coordinates, product=stokes)
        source.counts = band_counts(source.observation, self.bands)
        return source

    def resampled(self, axis: ChannelAxis) -> "MsSource":
        """Return the data as their means over other channels, which lie within the same bands."""
        source = copy(self)
        source.observation = replace(self.observation, axis=axis)
        source.counts = band_counts(source.observation, self.bands)
        return source

    def _with_effects(self, visibilities: dict[int, Visibilities]) -> dict[int, Visibilities]:
        for band, own in visibilities.items():
            if own.count:
                self.chain.attach(own, self.coordinates.grid, self.bands.centre[band])
        return visibilities

    def _reader(self, sources: Sequence["MsSource"]) -> BandReader:
        observations = [each.observation for each in sources]
        grid = self.coordinates.grid
        reader = BandReader(observations, self.bands, grid, self.blocking, self.chain)
        reader.keeps_zeros = self._keeps_zeros
        return reader

    def _report_reading(self, reader: BandReader, world: Communicator) -> None:
        """Log what was read, and warn of huge values and mixed spectral frames."""
        parts = self.observation.parts
        kinds = np.array(["WEIGHT_SPECTRUM", "WEIGHT", "SIGMA_SPECTRUM", "SIGMA"])
        is_used = world.sum([np.isin(kinds, list(each.used)) for each in reader.weights]) > 0
        names = np.array([part.ms.name for part in parts])
        columns = {part.ms.name: "-".join(part.columns) for part in parts}
        for name, column in columns.items():
            weights = " or, where it has no cell, ".join(kinds[is_used[names == name].any(axis=0)])
            log.info("Read %s and %s of %s.", column, weights or "no weights", name)
        correlations = self.observation.correlations
        if set(correlations) - {*STOKES, self.observation.selection.correlation}:
            log.warning(
                "Where the data have one parallel hand, that is imaged in place of Stokes I: %s.",
                ", ".join(name for name in correlations if name != "I"),
            )
        for name, count in reader.huge_values(world).items():
            log.warning(
                "%s has %d unflagged values far above all the rest; flag them.", name, count
            )
        if len({part.frame for part in parts}) > 1:
            log.warning(
                "The spectral windows' frequencies are in different frames, so SPECSYS is left out."
            )

    def _report_losses(self, kept: int) -> None:
        """Warn of the visibilities that were left out, or raise if none was kept."""
        cell = round_down(0.5 / self.observation.longest / ARCSEC)
        causes = {
            "flagged_gain": "have a flagged gain or none; solve for longer intervals to keep them",
            "not_finite": "are NaN or infinite; flag them",
            "bad_weight": "have a zero, negative or non-finite weight; check the weights",
            "beyond_grid": f"lie beyond the uv grid; --cell-size {cell:g} would keep them",
            "zero": "are exactly zero in a parallel hand; flag them",
        }
        if not (self.observation.selection.gain_tables or self.gain_lookup or self.terms):
            causes["flagged_gain"] = "need a flagged correlation for --parallactic; check the flags"
        if not kept:
            commonest = max(LOSSES, key=self.losses.__getitem__)
            raise InputError(f"The unflagged visibilities all {causes[commonest]}.")
        stokes = self.observation.parts[0].stokes
        which = "visibilities" if stokes == "I" else f"visibilities of {stokes}"
        for reason, count in self.losses.items():
            if count:
                log.warning("Left out %d unflagged %s that %s.", count, which, causes[reason])

    def describe(self) -> dict[str, Any]:
        observation = self.observation
        selected = sum(int(part.chosen.sum()) * part.rows for part in observation.parts)
        largest_w = max(each.deepest for each in observation.coverage)
        return {
            "usable_share": observation.visibilities / selected,
            "longest_baseline": observation.longest,
            "w_phase": self.coordinates.grid.w_phase(largest_w),
        }

    def describe_block(self, key: int) -> dict[str, Any]:
        return self.blocking.describe(key)


def coordinates_of(observation: Observation, grid: ImageGrid) -> ImageCoordinates:
    """Return the images' coordinates; with a spectral frame or a line if all the data share it."""
    frames = {part.frame for part in observation.parts}
    lines = {observation.selection.rest_frequency}
    if not observation.selection.rest_frequency:
        lines = {part.rest_frequency for part in observation.parts} - {None}
    return ImageCoordinates(
        grid,
        observation.centre,
        frames.pop() if len(frames) == 1 else None,
        observation.start,
        observation.field_name,
        observation.parts[0].ms.telescope,
        "+".join(observation.correlations),
        lines.pop() if len(lines) == 1 else None,
        observation.axis is not None,
    )


def _with_line(coordinates: ImageCoordinates, rest_frequency: float | None) -> ImageCoordinates:
    return replace(coordinates, rest_frequency=rest_frequency or coordinates.rest_frequency)


def names_a_store(settings: Reading) -> bool:
    """Return whether any `--ms` is a store that `reduce` wrote."""
    return any(Path(path, MANIFEST).exists() for path in settings.ms)


class ReducedSource(DataSource):
    """Visibilities that `reduce` has averaged into uv cells."""

    def __init__(self, settings: Reading) -> None:
        from pfb_faceted.io.reading.reduced import ReducedStore

        if len(settings.ms) > 1:
            raise OptionError(
                "A reduced store cannot be imaged with other data; give all the Measurement Sets"
                " to one reduce."
            )
        if isinstance(settings, Directional) and (settings.beam or settings.dde_table):
            raise OptionError(
                "Reduced data take no --beam or --dde-table; give the Measurement Sets."
            )
        settings.refuse_polarisation("A reduced store", "give the Measurement Sets")
        self.store = ReducedStore(settings.ms[0])
        self.coordinates = _with_line(self.store.coordinates, settings.rest_frequency)
        self.bands = self.store.bands
        self.counts = self.store.counts
        self.losses = self.store.manifest["left_out"]
        self._check(settings)

    def _check(self, settings: Reading) -> None:
        """The selection and the grid were settled by `reduce`; they may only be repeated."""
        stored = self.store.manifest["settings"] | self.store.manifest["plan"]
        for each in fields(Reading):
            value = getattr(settings, each.name)
            is_free = each.name in ("ms", "nthreads", "rest_frequency") or value == each.default
            if not is_free and not np.array_equal(value, stored.get(each.name)):
                raise OptionError(
                    f"{self.store.folder} was reduced with another {flag_of(each.name)}; leave"
                    " that out, or run reduce anew."
                )

    def read_with(self, work: Callable[[Read], Outcome], world: Communicator) -> Outcome:
        log.info("Reading the reduced data of %s.", self.store.folder)
        warn_of_w_term(self.store.manifest["bands"])
        return super().read_with(work, world)

    def read_again(
        self, band_comms: BandComms, new_storage: Callable[[], ColumnStorage]
    ) -> dict[int, Visibilities]:
        return {band: self.store.read(band, band_comm) for band, band_comm in band_comms.items()}

    def describe(self) -> dict[str, Any]:
        return dict(self.store.manifest["coverage"])

    def describe_block(self, key: int) -> dict[str, Any]:
        return {name: self.store.blocks[key][name] for name in ("set", "window")}


class DirtyCubeSource(DataSource):
    """Dirty images and their PSFs, which come without visibilities."""

    def __init__(
        self, dirty: Sequence[str], psf: Sequence[str], rest_frequency: float | None
    ) -> None:
        from pfb_faceted.io.images.dirty_cubes import DirtyCubes

        self.cubes = DirtyCubes(dirty, psf)
        self.coordinates = _with_line(self.cubes.coordinates, rest_frequency)
        self.bands = self.cubes.bands
        self.counts = np.zeros(len(self.cubes.bands), np.intp)
        self.losses: dict[str, int] = {}

    def images(self, band: int) -> tuple[Float32Array, Float32Array] | None:
        """Return what `DirtyCubes.read` does."""
        pair = self.cubes.read(band)
        if pair and self.digests is not None and band not in self.digests:
            self.digests[band] = pair[0].size, zlib.crc32(b"".join(e.tobytes() for e in pair))
        return pair


def warn_of_w_term(bands: list[dict[str, Any]]) -> None:
    """Warn if averaging over w harms any of the `bands` of a reduced store's manifest."""
    error = max(band["w_error"] for band in bands)
    if error > _NOTABLE_W_ERROR:
        log.warning(
            "The w-term puts errors of about %.0f %% into the reduced data of a source at the"
            " image's corner; image the Measurement Sets, or reduce a smaller field.",
            100 * error,
        )
