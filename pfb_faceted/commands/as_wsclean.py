"""`pfb-wsclean`: a run of ours that leaves WSClean's files and no others but its summary.

The run itself writes into a hidden folder, from which those files are taken.
"""

import json
import logging
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, fields, replace
from itertools import product
from pathlib import Path
from typing import Any

from astropy.io import fits

from pfb_faceted.commands.dirty import make_dirty
from pfb_faceted.commands.hypersara import deconvolve_interval
from pfb_faceted.commands.wsclean_restore import restore_image
from pfb_faceted.core.communicator import Communicator
from pfb_faceted.core.errors import InputError, OptionError, StoppedError
from pfb_faceted.core.stokes import label_of
from pfb_faceted.io.files.staging import Outputs
from pfb_faceted.io.images.catalogue_writer import SOURCE_TABLE
from pfb_faceted.io.images.fits_header import STOKES_CODES
from pfb_faceted.io.images.source_list import SOURCE_LIST
from pfb_faceted.io.ms.measurement_set import MeasurementSet
from pfb_faceted.parallel.launch import world
from pfb_faceted.pipeline.earlier_run import REPORT_PAGE, superseded_by
from pfb_faceted.pipeline.image_names import (
    ALL_KINDS,
    band_label,
    image_names,
    names_of,
    plane_labels,
)
from pfb_faceted.pipeline.intervals import divided, in_intervals, interval_label
from pfb_faceted.pipeline.numbered_models import numbered_planes
from pfb_faceted.pipeline.prediction import Prediction
from pfb_faceted.pipeline.result import Progress, Result
from pfb_faceted.pipeline.run_summary import COMPARISON, SUMMARY
from pfb_faceted.planning.wsclean_checks import check_image, check_model
from pfb_faceted.planning.wsclean_passes import Pass, passes_of
from pfb_faceted.planning.wsclean_settings import band_edges, settings_for
from pfb_faceted.report.components import marked_components
from pfb_faceted.settings import DirtySettings, PredictSettings, SaraSettings, Selecting
from pfb_faceted.settings.command_line import command_text
from pfb_faceted.settings.wsclean_line import WscleanLine

log = logging.getLogger(__name__)


def as_wsclean(line: WscleanLine, progress: Progress) -> None:
    """Do what a command line of WSClean's asks. Under MPI, every rank must call this."""
    ranks = world()
    with ranks.guard():
        if line["restored"]:
            if ranks.is_root and not line["is_dry"]:
                restore_image(line)
            return
        command, settings = settings_for(line)
        for own in [each.applied(settings) for each in passes_of(line["pol"])]:
            log.info("Equivalent: %s", command_text(command, own))
        if line.unneeded:
            log.info("Not needed: %s", " ".join(line.unneeded))
        if line["is_dry"]:
            return
        if isinstance(settings, PredictSettings):
            _predict(line, settings, ranks, progress)
            return
        check_image(line, MeasurementSet(settings.ms[0]))
        imaging = _Imaging(line, command, settings, ranks)
        in_intervals(command, settings, ranks, imaging.run, progress, imaging.names)


def _products(line: WscleanLine) -> list[str]:
    """Return the polarisations as its files name them."""
    return [name for each in passes_of(line["pol"]) for name in each.names.values()]


def _model_files(line: WscleanLine, prefix: str, product: str) -> list[str]:
    """Return each band's, as WSClean names them."""
    ending = f"{label_of(product, _products(line))}-model.fits"
    paths = [prefix + band_label(band, line["nband"]) + ending for band in range(line["nband"])]
    for path in paths:
        if not Path(path).is_file():
            raise InputError(f"{path} does not exist; check -name, -channels-out and -pol.")
    return paths


@contextmanager
def _hidden_folder(prefix: str, ranks: Communicator) -> Iterator[Path]:
    """Yield an empty folder beside a prefix's files."""
    path = Path(prefix).absolute()
    folder = path.with_name(f".{path.name}.wsclean")

    def clear() -> None:
        shutil.rmtree(folder, ignore_errors=True)

    with ranks.guard(clear):
        if ranks.is_root:
            clear()
        ranks.barrier()
        yield folder
        ranks.barrier()
        if ranks.is_root:
            clear()


def _prediction(
    line: WscleanLine, settings: PredictSettings, ranks: Communicator, prefix: str | None = None
) -> Prediction:
    prediction = Prediction(settings, ranks, prefix, line.command)
    prediction.keeps_other_parameters = True
    return prediction


def _predict(
    line: WscleanLine, settings: PredictSettings, ranks: Communicator, progress: Progress
) -> None:
    """Give each interval, polarisation and band the file of its name, once all are found."""
    whole = _prediction(line, settings, ranks)
    edges = band_edges(line, list(map(MeasurementSet, settings.ms)))
    count = settings.intervals_out
    intervals = divided(settings, count, whole.parts, whole.selection, like_wsclean=True)
    tasks = []
    for (number, own), each in product(enumerate(intervals), passes_of(line["pol"])):
        prefix = settings.model + interval_label(number, count)
        planes = {
            stokes: numbered_planes(_model_files(line, prefix, name), edges, name.removesuffix("i"))
            for stokes, name in each.names.items()
        }
        first = planes[each.pol[0]][0]
        check_model(line, first, whole.parts[0].ms)
        if whole.has_rows(own):
            tasks.append((replace(each.applied(own), model=first.path), planes))
    for own, planes in tasks:
        prediction = _prediction(line, own, ranks)
        prediction.planes = planes
        prediction.run(progress)


class _Imaging:
    """Images the intervals, one at a time.

    Attributes:
        names: those of WSClean's images.
    """

    def __init__(
        self, line: WscleanLine, command: str, settings: DirtySettings, ranks: Communicator
    ) -> None:
        self._line = line
        self._command = command
        self._ranks = ranks
        self._prefix = settings.output_filename
        kinds = ["image"] + ["dirty"] * line["saves_dirty"]
        if command != "dirty":
            kinds += ["model", "residual", "psf"]
        elif line["makes_only_psf"]:
            kinds = ["psf"]
        elif line["makes_psf"]:
            kinds.append("psf")
        self._kinds = tuple(kinds)
        self._passes = passes_of(line["pol"])[: 1 if line["makes_only_psf"] else None]
        self._labels = plane_labels(line["nband"])
        self.names = image_names(kinds, _products(line))

    def run(self, settings: DirtySettings, progress: Progress) -> Result:
        """Write one interval's files, and then any column."""
        ranks = self._ranks
        suffixes = [f"{label}{name.ending}.fits" for label in self._labels for name in self.names]
        # The intervals' lists have one name, so the last one stays.
        has_list = isinstance(settings, SaraSettings) and settings.full_source_list
        suffixes += [SOURCE_LIST] * has_list + [SUMMARY] * (not self._line["makes_only_psf"])
        outputs = Outputs(settings.output_filename, suffixes)
        outputs.check(overwrite=True)
        outputs.superseded = lambda: self._stale(outputs, settings)
        with outputs.owning(ranks), _hidden_folder(settings.output_filename, ranks) as folder:
            runs = [
                self._hidden(each, settings, str(folder / f"run{number}"))
                for number, each in enumerate(self._passes)
            ]
            predictions = [self._column(own, settings) for own in runs]
            with outputs.writing(ranks):
                summaries = [self._image(runs, number, progress) for number in range(len(runs))]
                summary = summaries[0] | {"files": suffixes}
                summary["settings"] = json.loads(json.dumps(asdict(settings)))
                if len(runs) > 1 or "XY" in self._line["pol"]:
                    summary |= self._of_all_passes(summaries)
                if ranks.is_root:
                    self._stage(runs, summary, outputs)
            if ranks.is_root and has_list:
                outputs.final(SOURCE_LIST).replace(self._prefix + SOURCE_LIST)
            for prediction in filter(None, predictions):
                prediction.run(lambda _, status: progress(1, status))
        return Result(outputs.files, summary)

    def _hidden(self, each: Pass, settings: DirtySettings, hidden: str) -> DirtySettings:
        """Return the settings of a pass that writes its images, and no column, under a prefix."""
        own = replace(each.applied(settings), output_filename=hidden)
        if not isinstance(own, SaraSettings):
            return own
        start = None
        for stokes, name in each.names.items() if own.initial_model else ():
            paths = _model_files(self._line, settings.output_filename, name)
            if stokes == "I":
                start = self._linked(paths, hidden + "-start")
        return replace(own, model_column=None, initial_model=start)

    def _linked(self, paths: Sequence[str], prefix: str) -> str:
        """Return a prefix under which only some bands' models lie. Collective."""
        for label, path in zip(self._labels, paths, strict=False) if self._ranks.is_root else ():
            Path(prefix).parent.mkdir(exist_ok=True)
            Path(f"{prefix}{label}-model.fits").symlink_to(Path(path).absolute())
        self._ranks.barrier()
        return prefix

    def _column(self, own: DirtySettings, settings: DirtySettings) -> Prediction | None:
        """Return what writes a pass's model, having refused a column that cannot be written."""
        if not (isinstance(settings, SaraSettings) and settings.model_column):
            return None
        if settings.model_column == settings.data_column:
            raise OptionError(
                f"{settings.model_column} is also read as data; add -no-update-model-required."
            )
        chosen = {each.name: getattr(own, each.name) for each in fields(Selecting)}
        if settings.band_edges:
            chosen["freq_range"] = settings.band_edges[0], settings.band_edges[-1]
        hidden = own.output_filename
        predicting = PredictSettings(model=hidden, model_column=settings.model_column, **chosen)
        return _prediction(self._line, predicting, self._ranks, hidden)

    def _image(
        self, runs: Sequence[DirtySettings], number: int, progress: Progress
    ) -> dict[str, Any]:
        """Do one of the passes, and return its summary."""
        own = runs[number]
        history = self._line.text

        def tell(share: float, status: str) -> None:
            progress((number + share) / len(runs), status)

        if not isinstance(own, SaraSettings):
            return make_dirty(own, tell, self._ranks, history).summary
        try:
            return deconvolve_interval(self._command, own, tell, self._ranks, history).summary
        except StoppedError:
            # As in WSClean, nothing is kept to resume from.
            raise KeyboardInterrupt from None

    def _of_all_passes(self, summaries: Sequence[dict[str, Any]]) -> dict[str, Any]:
        """Return the summary's entries that the first pass alone cannot give."""
        keys = ("beam", "bands", "image", "suspects")
        products = {}
        for each, own in zip(self._passes, summaries, strict=True):
            for stokes, name in each.names.items():
                facts = own.get("stokes", {}).get(stokes, own)
                products[name] = {key: facts[key] for key in keys if key in facts}
        warnings = dict.fromkeys(text for own in summaries for text in own["warnings"])
        entries = {"products": list(products), "stokes": products, "warnings": list(warnings)}
        if self._command == "dirty":
            return entries
        return entries | {
            "converged": all(own["converged"] for own in summaries),
            "diverged": any(own["diverged"] for own in summaries),
        }

    def _stage(
        self, runs: Sequence[DirtySettings], summary: dict[str, Any], outputs: Outputs
    ) -> None:
        """Take the images of all the passes, and the first one's list and summary."""
        for each, own in zip(self._passes, runs, strict=True):
            for stokes, label in product(each.pol, self._labels):
                self._take(each, stokes, own.output_filename, label, outputs)
        first = runs[0].output_filename
        if SOURCE_LIST in outputs.suffixes:
            shutil.copyfile(first + SOURCE_LIST, outputs.staged(SOURCE_LIST))
        if "components" in summary:
            summary["marked"] = marked_components(Path(first + SOURCE_TABLE))
        outputs.staged(SUMMARY).write_text(json.dumps(summary, indent=2) + "\n")

    def _take(self, each: Pass, stokes: str, hidden: str, label: str, outputs: Outputs) -> None:
        """Stage one parameter's images of one band, under WSClean's names."""
        name = each.names[stokes]
        ours = names_of(ALL_KINDS, stokes, each.pol)
        for kind, ending in names_of(self._kinds, name, _products(self._line)).items():
            # Without deconvolution, WSClean's image is the dirty one.
            is_copy = kind == "image" and self._command == "dirty"
            staged = outputs.staged(f"{label}{ending}.fits")
            take = shutil.copyfile if is_copy else shutil.move
            take(f"{hidden}{label}{ours['dirty' if is_copy else kind]}.fits", staged)
            if name.startswith("XY"):
                fits.setval(staged, "CRVAL4", value=float(STOKES_CODES["XY"]))

    def _stale(self, outputs: Outputs, settings: DirtySettings) -> list[str]:
        """Return the files of an earlier pfb-faceted that these images outdate.

        Files with WSClean's names stay, as they would after WSClean.
        """
        endings = [f"-{kind}.fits" for kind in self._kinds]
        endings += ["-slope.fits", SOURCE_TABLE] * ("model" in self._kinds)
        return [
            suffix
            for suffix in superseded_by(outputs, settings)()
            if suffix in (COMPARISON, REPORT_PAGE)
            or (suffix.startswith(("-cube", SOURCE_TABLE)) and suffix.endswith(tuple(endings)))
        ]
