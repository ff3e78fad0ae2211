"""Writing a model's visibilities into a column of the Measurement Sets."""

import gc
import logging
import shlex
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from pfb_faceted.core.communicator import Communicator
from pfb_faceted.core.errors import InputError, OptionError
from pfb_faceted.core.geometry import Complex64Array
from pfb_faceted.core.groups import Column
from pfb_faceted.core.source_list import SourceList
from pfb_faceted.io.images.fits_reader import Plane
from pfb_faceted.io.images.sky_model import SkyModel
from pfb_faceted.io.images.source_list import (
    SOURCE_LIST,
    check_spectra,
    checksum_of,
    is_source_list,
    polarisation_checksum,
    read_source_list,
)
from pfb_faceted.io.instrument.chains import chain_for, read_dde_table
from pfb_faceted.io.instrument.pointings import Pointings
from pfb_faceted.io.instrument.primary_beams import pattern_named
from pfb_faceted.io.ms import measurement_set
from pfb_faceted.io.ms.column_writer import ColumnWriter
from pfb_faceted.io.ms.journal import Journal
from pfb_faceted.io.ms.measurement_set import MeasurementSet
from pfb_faceted.io.ms.pfb_store import open_ms
from pfb_faceted.io.ms.rephasing import check_centres
from pfb_faceted.io.ms.row_blocks import read_rows
from pfb_faceted.io.ms.row_selection import RowSelection
from pfb_faceted.io.ms.selection import SelectedWindow, Selection, select
from pfb_faceted.io.ms.unfinished import Change, Unfinished, journal_path
from pfb_faceted.jones.chain import Chain
from pfb_faceted.jones.gains import GainField
from pfb_faceted.jones.term import Term
from pfb_faceted.pipeline.fitted_sky import ModelFiles, RunSky
from pfb_faceted.pipeline.model_visibilities import ModelVisibilities, centre_for
from pfb_faceted.pipeline.result import Progress, Result
from pfb_faceted.planning import machine
from pfb_faceted.settings import PredictSettings
from pfb_faceted.settings.command_line import command_line

log = logging.getLogger(__name__)

_OBSERVED = ("DATA", "CORRECTED_DATA", "FLOAT_DATA")


class Prediction:
    """Predicts a model's Stokes parameters into the correlations. One rank writes each MS.

    Construction refuses what cannot be written. It needs no model yet, and changes nothing.

    Args:
        prefix: that of the run which is writing its own model into a column.
        words: that run's command line, with --resume.

    Attributes:
        keeps_other_parameters: whether replacing leaves the Stokes parameters that are not
            predicted, as WSClean does. I still replaces both parallel hands.
        planes: each parameter's, in place of those that the model's name gives.
        terms: Jones terms to apply besides those of the settings.
    """

    def __init__(
        self,
        settings: PredictSettings,
        ranks: Communicator,
        prefix: str | None = None,
        words: list[str] | None = None,
    ) -> None:
        self._has_runs_bands = words is not None or not Path(settings.model).is_file()
        words = words or command_line("predict", settings)
        self._command = f"cd {shlex.quote(str(Path.cwd()))} && {shlex.join(words)}"
        self.settings = settings
        self._is_own_run = prefix is not None
        self._prefix = prefix or (None if Path(settings.model).is_file() else settings.model)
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
        self.selection = Selection(
            fields=settings.fields,
            windows=settings.spws,
            scans=settings.scans,
            freq_range=settings.freq_range,
            data_column=self._source if self._sign else None,
            has_beam=bool(settings.beam),
            changed_column=column,
            pol=settings.pol,
            correlation=settings.correlation,
            is_in_feed_frame=settings.parallactic,
            rows=RowSelection(settings.timerange, settings.timesteps, settings.antennas),
        )
        self.keeps_other_parameters = bool(settings.correlation)
        self.planes: dict[str, list[Plane]] = {}
        self.terms: list[Term] = []
        self.parts = select(measurement_sets, self.selection)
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
            if not self._is_in_place:
                self._notes(writer).check(self._change(writer.ms, ""))
            elif writer.is_lossy:
                raise OptionError(
                    f"{column} of {writer.ms.name} is compressed, so it cannot safely change in"
                    " place; give it as --data-column, with another --model-column."
                )
        ranks.barrier()

    def run(self, progress: Progress) -> Result:
        """Read the model and write its visibilities. Every rank must call this."""
        settings = self.settings
        skies = self._read_skies()
        first = self.parts[0]
        nthreads = settings.nthreads or machine.cores(self.ranks.on_node())
        frame = first.ms.phase_centre(first.groups[0].field)
        predictor = ModelVisibilities(skies, frame, settings.interpolate, nthreads)
        gains = self._read_gains(predictor) if settings.dde_table else None
        models = [sky.model for sky in skies.values()]
        task = self._journal_task(models, gains) if self._is_in_place else ""
        for writer in self._writers:
            self._notes(writer).check(self._change(writer.ms, task))
        journals = [
            Journal(writer.ms, writer.column, task) if self._is_in_place else None
            for writer in self._writers
        ]
        # Adding a column breaks any process that has the MS open, and dask-ms closes it lazily.
        gc.collect()
        self.ranks.barrier()
        with ExitStack() as stack:
            # Every MS is marked before any changes, since a run may read them together.
            for writer in self._writers:
                stack.enter_context(self._changing(writer, task))
            own = [part for part in self.parts for each in self._writers if part.ms is each.ms]
            for writer, journal in zip(self._writers, journals, strict=True):
                writer.define()
                for done, part in enumerate(own):
                    if part.ms is writer.ms:
                        progress(done / len(own), "predicting")
                        centre = predictor.centre(part)
                        beams = Pointings(settings.beam, [part], centre) if settings.beam else None
                        chain = chain_for(part, Chain([*self.terms, gains, beams]))
                        self._write(part, predictor.of(part, chain), writer, journal)
                self._close(writer.ms, journal)
            self.ranks.barrier()
        log.info(
            "Wrote %s of %s.",
            settings.model_column,
            ", ".join(ms.name for ms in self.measurement_sets),
        )
        facts = {"model_column": settings.model_column, "rows": sum(p.rows for p in self.parts)}
        return Result(tuple(ms.identity for ms in self.measurement_sets), facts)

    def has_rows(self, interval: PredictSettings) -> bool:
        """Tell whether any of the selected rows lie in the times of an interval's settings."""
        rows = RowSelection(interval.timerange, interval.timesteps)
        return any(
            np.isin(part.ms.timesteps[rows.time_mask(part.ms)], part.ms.times(part.groups)).any()
            for part in self.parts
        )

    def is_unfinished(self) -> bool:
        """Tell whether the column is missing or half changed in any MS. Collective."""
        own = (e.column not in e.ms.columns or self._notes(e).read() for e in self._writers)
        return bool(self.ranks.sum(any(own)))

    def _notes(self, writer: ColumnWriter) -> Unfinished:
        return Unfinished(writer.ms, writer.column)

    def _change(self, ms: MeasurementSet, task: str) -> Change:
        own = [part for part in self.parts if part.ms is ms]
        is_whole = sum(part.rows for part in own) == sum(group.rows for group in ms.groups)
        is_whole = is_whole and all(part.chosen.all() for part in own)
        selection = self.selection
        chosen = repr((selection.fields, selection.windows, selection.scans, selection.freq_range))
        chosen += self._rows_text()
        return Change(self._command, "" if is_whole else chosen, task)

    def _rows_text(self) -> str:
        rows = self.selection.rows
        text = f" + {(rows.timerange, rows.timesteps, rows.antennas)!r}" if rows else ""
        return text + f" + {self.selection.correlation}" * bool(self.selection.correlation)

    @contextmanager
    def _changing(self, writer: ColumnWriter, task: str) -> Iterator[None]:
        """Mark a column as half changed until the block succeeds, or has been undone."""
        notes = self._notes(writer)
        was_marked = notes.read() is not None
        notes.write(self._change(writer.ms, task))
        try:
            yield
        except BaseException:
            is_untouched = not was_marked and not any(each.has_written for each in self._writers)
            if writer.remove_if_new() or is_untouched:
                notes.remove()
            raise
        notes.remove()

    def _read_skies(self) -> Mapping[str, ModelFiles]:
        """Return each parameter's, having refused a model that does not fit the data."""
        settings = self.settings
        name, pol = settings.model, settings.pol
        frequency = np.concatenate([part.frequency for part in self.parts])
        self._outside = None
        if is_source_list(name):
            sources = read_source_list(name)
            check_spectra(sources, frequency, name)
            is_whole = pol == "I" and not settings.correlation
            return dict.fromkeys(sources.parameters if is_whole else pol, ModelFiles(sources))
        models = {stokes: SkyModel(name, stokes, self.planes.get(stokes)) for stokes in pol}
        first = models[pol[0]]
        if len({(e.coordinates.grid, e.coordinates.centre, e.shift) for e in models.values()}) > 1:
            raise InputError(f"The parameters of {name} differ in their grids; predict them apart.")
        if not settings.beam:
            check_centres(self.parts, centre_for(first, self.parts[0]), is_chosen=True)
        elif any(first.shift):
            raise OptionError("The model's reference pixel is not its middle; leave out --beam.")
        if not self._prefix:
            return {stokes: ModelFiles(model) for stokes, model in models.items()}
        run = RunSky(self._prefix, is_own=self._is_own_run, interpolate=settings.interpolate)
        if "I" in pol and run.outside:
            self._outside = run.outside
            path = self._prefix + SOURCE_LIST
            check_spectra(run.outside, frequency, path)
            log.info("Sources outside the image, from %s: %d.", path, len(run.outside))
        return {stokes: run.of(model, stokes) for stokes, model in models.items()}

    def _read_gains(self, predictor: ModelVisibilities) -> GainField:
        """Return those of --dde-table, having counted the unflagged cells that have none."""
        path = self.settings.dde_table
        assert path
        bands = predictor.bands(self.parts, is_run=self._has_runs_bands)
        centre = predictor.centre(self.parts[0])
        gains = read_dde_table(path, self.settings.directions, self.parts, centre, bands)
        counts = np.zeros(2)
        share = self.ranks.rank / self.ranks.size, (self.ranks.rank + 1) / self.ranks.size
        for part in self.parts:
            for rows in read_rows(part, np.flatnonzero(part.chosen), share=share, flags=True):
                is_used = ~rows.flags.all(axis=2)
                counts += np.sum(is_used & (gains.keys(rows) < 0)), np.sum(is_used)
        lacking, used = self.ranks.sum(counts)
        if lacking and lacking == used:
            raise InputError(f"{path} has no gains for the selected data; give their own gains.")
        if lacking:
            log.warning(
                "%d unflagged visibilities have a flagged gain or none, which is taken to be one.",
                lacking,
            )
        return gains

    def _journal_task(
        self, models: Sequence[SkyModel | SourceList], gains: GainField | None
    ) -> str:
        """Return the text by which a journal tells this change of the column from any other.

        The text is a stored format. If one character of it changes, journals on disk no longer
        match, and a rerun adds or subtracts the model twice. So a new option that affects the
        result may appear in it only when that option is not at its default. What an earlier release
        ignored goes at the end, since a journal matches any text that starts with its own.
        """
        selection = self.selection
        selection_text = (
            f"Selection(fields={selection.fields!r}, windows={selection.windows!r},"
            f" scans={selection.scans!r}, freq_range={selection.freq_range!r},"
            f" uv_range={selection.uv_range!r}, data_column={selection.data_column!r},"
            f" centre={selection.centre!r}, gain_tables={selection.gain_tables!r},"
            f" has_beam={selection.has_beam!r}){self._rows_text()}"
        )
        model = models[0]
        ending = ""
        if isinstance(model, SourceList):
            model_text = f"SourceList({checksum_of(model)})"
            # A list's spectra are smooth already, so --interpolate makes no other change.
            interpolate = False
            if model.parameters != "I":
                ending = f" + QUV({polarisation_checksum(model)})"
        else:
            model_text = str(model.checksum)
            if self._outside:
                model_text += f" + SourceList({checksum_of(self._outside)})"
            interpolate = self.settings.interpolate
        if selection.pol != "I" or selection.is_in_feed_frame:
            others = [each.checksum for each in models[1:] if isinstance(each, SkyModel)]
            model_text += f" + {selection.pol}({others}, {selection.is_in_feed_frame})"
        if gains:
            model_text += f" + Gains({gains.checksum}, {self.settings.directions!r})"
        return (
            f"({model_text}, {self._sign}, {interpolate!r},"
            f" {self.settings.beam!r}, {selection_text}, {measurement_set.CHUNK_BYTES}){ending}"
        )

    def _close(self, ms: MeasurementSet, journal: Journal | None) -> None:
        if journal is None:
            journal_path(ms, self.settings.model_column).unlink(missing_ok=True)
            return
        journal.finish()
        if journal.repeated:
            log.warning("An earlier run had made this change to %s; it is not made twice.", ms.name)

    def _write(
        self,
        part: SelectedWindow,
        predicted: Column,
        writer: ColumnWriter,
        journal: Journal | None,
    ) -> None:
        first = 0
        columns = [writer.column, self._source]
        for rows in read_rows(part, np.arange(len(part.chosen)), columns=columns):
            old = np.ascontiguousarray(rows.values[writer.column], np.complex64)
            cells = rows.values[self._source][:, part.chosen]
            if self.keeps_other_parameters:
                _remove(cells, part, self.settings.pol)
            elif not self._sign:
                cells[...] = 0
            cells += (self._sign or 1) * predicted(slice(first, first + len(rows)))
            first += len(rows)
            new = old.copy()
            new[:, part.chosen] = cells
            result = journal.change(old, new) if journal else new
            if result is not None:
                assert rows.numbers is not None
                writer.write(rows.numbers, result)


def _remove(cells: Complex64Array, part: SelectedWindow, pol: str) -> None:
    """Take some Stokes parameters out of (row, channel, correlation) visibilities, in place."""
    np.nan_to_num(cells, copy=False, posinf=0, neginf=0)
    for stokes in pol:
        factors = part.window.factors(stokes)
        held = sum(factor * cells[..., hand] for hand, factor in factors.items())
        for hand, factor in factors.items():
            response = len(factors) * factor.conjugate()
            cells[..., hand] = 0 if stokes == "I" else cells[..., hand] - response * held
