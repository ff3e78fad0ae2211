"""Writing a model's visibilities into a column of the Measurement Sets."""

import gc
import logging
from pathlib import Path

import numpy as np

from pfb_faceted.core.column_storage import ColumnStorage, MappedColumnStorage
from pfb_faceted.core.communicator import Communicator
from pfb_faceted.core.errors import OptionError
from pfb_faceted.core.geometry import (
    LIGHT_SPEED,
    Box,
    Complex64Array,
    Float32Array,
    Float64Array,
    ImageGrid,
    IndexArray,
    PhaseCentre,
)
from pfb_faceted.core.source_list import SourceList
from pfb_faceted.core.threads import Threads
from pfb_faceted.io.images.sky_model import SLOPE_CUBE, SkyModel
from pfb_faceted.io.images.source_list import (
    SOURCE_LIST,
    check_spectra,
    checksum_of,
    is_source_list,
    names_outside_sources,
    read_source_list,
)
from pfb_faceted.io.instrument.pointings import FLOOR, Pointings
from pfb_faceted.io.instrument.primary_beams import Pattern, pattern_named
from pfb_faceted.io.ms.column_writer import ColumnWriter
from pfb_faceted.io.ms.journal import Journal, journal_path
from pfb_faceted.io.ms.measurement_set import CHUNK_BYTES, MeasurementSet
from pfb_faceted.io.ms.observation import require
from pfb_faceted.io.ms.pfb_store import open_ms
from pfb_faceted.io.ms.rephasing import Rephaser, check_centres, rotation
from pfb_faceted.io.ms.selection import SelectedWindow, Selection, select
from pfb_faceted.operators.measurement.direct_sum import DirectSum, component_blocks
from pfb_faceted.operators.measurement.offset_gridder import gridder_on
from pfb_faceted.pipeline.result import Progress, Result
from pfb_faceted.planning import machine
from pfb_faceted.settings import PredictSettings

log = logging.getLogger(__name__)

_OBSERVED = ("DATA", "CORRECTED_DATA", "FLOAT_DATA")
_ACCURACY = 1e-6
# A spectral window's model visibilities go to a file beside the MS if they need more bytes.
_MOST_IN_MEMORY = 2**30


class Prediction:
    """Predicts a model's Stokes I into the parallel hands. One rank writes each MS.

    Construction refuses what cannot be written. It needs no model yet, and changes nothing.

    Args:
        prefix: that of the run which is writing its own model into a column.
    """

    def __init__(
        self, settings: PredictSettings, ranks: Communicator, prefix: str | None = None
    ) -> None:
        self.settings = settings
        self._is_own_run = prefix is not None
        self._prefix = prefix or (None if Path(settings.model).exists() else settings.model)
        self.ranks = ranks
        column = settings.model_column
        if column in _OBSERVED and not settings.overwrite:
            raise OptionError(
                f"{column} holds observed data; change --model-column, or run predict with"
                " --overwrite."
            )
        self._sign = {"replace": 0, "add": 1, "subtract": -1}[settings.mode]
        self._source = (settings.data_column or column) if self._sign else column
        measurement_sets = list(map(open_ms, settings.ms))
        self._selection = Selection(
            fields=settings.fields,
            windows=settings.spws,
            scans=settings.scans,
            freq_range=settings.freq_range,
            data_column=self._source if self._sign else None,
            has_beam=bool(settings.beam),
        )
        self.parts = select(measurement_sets, self._selection)
        if settings.beam:
            pattern_named(settings.beam)
        self.measurement_sets = [
            ms for ms in measurement_sets if any(part.ms is ms for part in self.parts)
        ]
        ranks.barrier()
        self._writers = [
            ColumnWriter(ms, column) for ms in self.measurement_sets[ranks.rank :: ranks.size]
        ]
        self._is_in_place = bool(self._sign) and self._source == column
        for writer in self._writers:
            if self._is_in_place and writer.is_lossy:
                raise OptionError(
                    f"{column} of {writer.ms.name} is compressed, so it cannot safely change in"
                    " place; give it as --data-column, with another --model-column."
                )
        ranks.barrier()

    def run(self, progress: Progress) -> Result:
        """Read the model and write its visibilities. Every rank must call this."""
        settings = self.settings
        model = self._read_model()
        self._outside = self._read_outside()
        self._nthreads = settings.nthreads or machine.cores(self.ranks.on_node())
        task = self._journal_task(model)
        journals = [
            Journal(writer.ms, writer.column, task) if self._is_in_place else None
            for writer in self._writers
        ]
        # Adding a column breaks any process that has the MS open, and dask-ms closes it lazily.
        gc.collect()
        self.ranks.barrier()
        own = [part for part in self.parts for writer in self._writers if part.ms is writer.ms]
        for writer, journal in zip(self._writers, journals, strict=True):
            writer.define()
            for done, part in enumerate(own):
                if part.ms is writer.ms:
                    progress(done / len(own), "predicting")
                    self._write(part, self._visibilities(model, part), writer, journal)
            self._close(writer.ms, journal)
        self.ranks.barrier()
        log.info(
            "Wrote %s of %s.",
            settings.model_column,
            ", ".join(ms.name for ms in self.measurement_sets),
        )
        facts = {"model_column": settings.model_column, "rows": sum(p.rows for p in self.parts)}
        return Result(tuple(ms.identity for ms in self.measurement_sets), facts)

    def _read_model(self) -> SkyModel | SourceList:
        """Return the model, having refused one that does not fit the data."""
        name = self.settings.model
        if is_source_list(name):
            sources = read_source_list(name)
            check_spectra(sources, np.concatenate([part.frequency for part in self.parts]), name)
            return sources
        model = SkyModel(name)
        # A run's own column is the sky that it fitted. A single band has no others to follow.
        slopes = f"{self._prefix}{SLOPE_CUBE}"
        needs_slopes = self._is_own_run or (self.settings.interpolate and len(model) == 1)
        if self._prefix and needs_slopes and Path(slopes).is_file():
            model.add_slopes(slopes)
        if not self.settings.beam:
            check_centres(self.parts, _centre_for(model, self.parts[0]), is_chosen=True)
        return model

    def _read_outside(self) -> SourceList | None:
        """Return the sources that the model's run has found outside its image, if any."""
        path = f"{self._prefix}{SOURCE_LIST}"
        if not (self._prefix and names_outside_sources(path)):
            return None
        sources = read_source_list(path)
        sources = sources.take(np.flatnonzero(sources.is_outside))
        if not len(sources):
            return None
        check_spectra(sources, np.concatenate([part.frequency for part in self.parts]), path)
        log.info("Sources outside the image, from %s: %d.", path, len(sources))
        return sources

    def _journal_task(self, model: SkyModel | SourceList) -> str:
        """Return the text by which a journal tells this change of the column from any other.

        The text is a stored format. If one character of it changes, journals on disk no longer
        match, and a rerun adds or subtracts the model twice. So a new option that affects the
        result may appear in it only when that option is not at its default.
        """
        selection = self._selection
        selection_text = (
            f"Selection(fields={selection.fields!r}, windows={selection.windows!r},"
            f" scans={selection.scans!r}, freq_range={selection.freq_range!r},"
            f" uv_range={selection.uv_range!r}, data_column={selection.data_column!r},"
            f" centre={selection.centre!r}, gain_tables={selection.gain_tables!r},"
            f" has_beam={selection.has_beam!r})"
        )
        if isinstance(model, SourceList):
            model_text = f"SourceList({checksum_of(model)})"
            # A list's spectra are smooth already, so --interpolate makes no other change.
            interpolate = False
        else:
            model_text = str(model.checksum)
            if self._outside:
                model_text += f" + SourceList({checksum_of(self._outside)})"
            interpolate = self.settings.interpolate
        return (
            f"({model_text}, {self._sign}, {interpolate!r},"
            f" {self.settings.beam!r}, {selection_text}, {CHUNK_BYTES})"
        )

    def _close(self, ms: MeasurementSet, journal: Journal | None) -> None:
        if journal is None:
            journal_path(ms, self.settings.model_column).unlink(missing_ok=True)
            return
        journal.finish()
        if journal.repeated:
            log.warning("An earlier run had made this change to %s; it is not made twice.", ms.name)

    def _visibilities(self, model: SkyModel | SourceList, part: SelectedWindow) -> Complex64Array:
        """Return (selected channel, row) model visibilities in Jy."""
        frequency = part.frequency
        size = part.rows * len(frequency)
        storage = (
            MappedColumnStorage(part.ms.identity, ColumnStorage.batch)
            if 8 * size > _MOST_IN_MEMORY
            else ColumnStorage()
        )
        values = storage.new(size, np.complex64).reshape(len(frequency), -1)
        for span in storage.spans(size):
            values.reshape(-1)[span] = 0
        if isinstance(model, SourceList):
            self._add_components(values, model, part, storage)
        else:
            self._add_planes(values, model, part, storage)
        if self._outside:
            self._add_components(values, self._outside, part, storage)
        return values

    def _add_components(
        self,
        values: Complex64Array,
        sources: SourceList,
        part: SelectedWindow,
        storage: ColumnStorage,
    ) -> None:
        """Add a list's direct sum to (selected channel, row) visibilities in Jy.

        The positions are taken in the frame of the first field, as WSClean writes them.
        """
        frequency = part.frequency
        first = self.parts[0]
        centre = first.ms.phase_centre(first.groups[0].field)
        uvw, delay, fields = _coordinates(part, centre, storage)
        per_metre = frequency[:, None] / LIGHT_SPEED
        pattern = pattern_named(self.settings.beam) if self.settings.beam else None
        threads = Threads(self._nthreads)
        for field in sorted({group.field for group in part.groups}):
            to_field = rotation(part.ms.phase_centre(field), centre)
            for block in component_blocks(sources):
                flux = block.flux_at(frequency)
                if pattern:
                    power = _beam_power(pattern, to_field @ block.directions(centre).T, part)
                    flux *= np.where(block.is_outside, 1, power)
                direct_sum = DirectSum(block, centre, frequency, flux)
                for span in storage.spans(part.rows, max(storage.batch // len(frequency), 1)):
                    rows = span.start + np.flatnonzero(fields[span] == field)
                    predicted = direct_sum.visibilities(uvw[rows], threads)
                    if delay[rows].any():
                        predicted *= np.exp(-2j * np.pi * per_metre * delay[rows])
                    values[:, rows] += predicted

    def _add_planes(
        self, values: Complex64Array, model: SkyModel, part: SelectedWindow, storage: ColumnStorage
    ) -> None:
        """Add a model cube's transform to (selected channel, row) visibilities in Jy.

        All the channels that use a model plane are degridded together, which saves most FFTs.
        """
        frequency = part.frequency
        centre = _centre_for(model, part)
        beam = self.settings.beam
        uvw, delay, fields = _coordinates(part, centre, storage)
        pointings = Pointings(beam, [part], centre) if beam else None
        grid = model.coordinates.grid
        for plane, factors, own in model.terms(frequency, interpolate=self.settings.interpolate):
            channels = np.flatnonzero(factors)
            if not len(channels):
                continue
            per_metre = frequency[channels, None] / LIGHT_SPEED
            beam_frequency = own or float(frequency.mean())
            for rows in storage.spans(part.rows, max(storage.batch // len(channels), 1)):
                points = per_metre[..., None] * uvw[rows]
                predicted = np.zeros(points.shape[:2], np.complex64)
                if pointings:
                    row_pointings = pointings.numbers(part, fields[rows])
                else:
                    row_pointings = np.zeros(len(uvw[rows]), np.intp)
                for pointing in np.unique(row_pointings).tolist():
                    if pointings:
                        box, gain = pointings.beam(pointing, grid, beam_frequency)
                    else:
                        box = grid.box
                        gain = np.ones(1, "f4")
                    apparent_sky = gain * box.view(plane, grid.box)
                    in_pointing = row_pointings == pointing
                    predicted[:, in_pointing] = self._degrid(
                        grid, box, apparent_sky, points[:, in_pointing]
                    )
                if delay[rows].any():
                    predicted *= np.exp(-2j * np.pi * per_metre * delay[rows])
                factor = factors[channels, None].astype(np.float32)
                values[channels, rows] += factor * predicted

    def _degrid(
        self, grid: ImageGrid, box: Box, sky: Float32Array, points: Float64Array
    ) -> Complex64Array:
        if not sky.any():
            return np.zeros(points.shape[:2], np.complex64)
        gridder = gridder_on(grid, box, points.reshape(-1, 3), _ACCURACY, self._nthreads)
        return gridder.forward(sky).reshape(points.shape[:2])

    def _write(
        self,
        part: SelectedWindow,
        values: Complex64Array,
        writer: ColumnWriter,
        journal: Journal | None,
    ) -> None:
        channels = np.arange(len(part.chosen))
        first = 0
        columns = list(dict.fromkeys([writer.column, self._source]))
        for chunk in part.ms.chunks(part.groups, ["ROWID", *columns], channels):
            require(chunk, columns, part)
            old = np.ascontiguousarray(chunk[writer.column], np.complex64)
            rows = chunk["ROWID"]
            cells = chunk[self._source][:, part.chosen]
            cells = cells if self._sign else np.zeros_like(cells)
            for hand in part.window.parallel_hands:
                cells[..., hand] += (self._sign or 1) * values[:, first : first + len(rows)].T
            first += len(rows)
            new = old.copy()
            new[:, part.chosen] = cells
            result = journal.change(old, new) if journal else new
            if result is not None:
                writer.write(rows, result)


def _beam_power(pattern: Pattern, directions: Float64Array, part: SelectedWindow) -> Float64Array:
    """Return the (channel, component) power at (3, component) l, m and n about the pointing."""
    east, north, n = directions
    dish = part.ms.dish_diameter
    power = np.array([pattern(east, north, each, dish) for each in part.frequency.tolist()])
    return np.where((power >= FLOOR) & (n > 0), power, 0)


def _centre_for(model: SkyModel, part: SelectedWindow) -> PhaseCentre:
    """Return the model's phase centre, or the field's if their RA and Dec agree.

    WSClean labels every frame J2000, so the same numbers mean the same centre.
    """
    own = part.ms.phase_centre(part.groups[0].field)
    is_same = own.separation(model.coordinates.centre) < 1e-5 * model.coordinates.grid.cell + 1e-14
    return own if is_same else model.coordinates.centre


def _coordinates(
    part: SelectedWindow, centre: PhaseCentre, storage: ColumnStorage
) -> tuple[Float64Array, Float64Array, IndexArray]:
    """Return each row's UVW about `centre`, its delay from there in metres, and its field."""
    rephaser = Rephaser(part, centre)
    first = 0
    uvw = storage.new(part.rows, (np.float64, 3))
    delays = storage.new(part.rows, np.float64)
    fields = storage.new(part.rows, np.int32)
    for chunk in part.ms.chunks(part.groups, ["UVW", "FIELD_ID"], np.arange(1)):
        rows = slice(first, first + len(chunk["UVW"]))
        delay = rephaser.turn(chunk)
        uvw[rows] = np.nan_to_num(chunk["UVW"], posinf=0, neginf=0)
        fields[rows] = chunk["FIELD_ID"]
        delays[rows] = 0 if delay is None else delay
        first = rows.stop
    return uvw, delays, fields
