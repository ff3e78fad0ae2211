"""`pfb-wsclean`: a run of ours that leaves WSClean's files and no others but its summary.

The run itself writes into a hidden folder, from which those files are taken.
"""

import json
import logging
import shlex
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, fields, replace
from pathlib import Path

from pfb_faceted.commands.dirty import make_dirty
from pfb_faceted.commands.hypersara import deconvolve_interval
from pfb_faceted.core.communicator import Communicator
from pfb_faceted.core.errors import InputError, OptionError, StoppedError
from pfb_faceted.io.files.staging import Outputs
from pfb_faceted.io.images.catalogue_writer import SOURCE_TABLE
from pfb_faceted.io.images.source_list import SOURCE_LIST
from pfb_faceted.parallel.launch import world
from pfb_faceted.pipeline.earlier_run import REPORT_PAGE, superseded_by
from pfb_faceted.pipeline.image_names import image_suffixes
from pfb_faceted.pipeline.intervals import divided, in_intervals, interval_label
from pfb_faceted.pipeline.prediction import Prediction
from pfb_faceted.pipeline.result import Progress, Result
from pfb_faceted.pipeline.run_summary import COMPARISON, SUMMARY
from pfb_faceted.planning.wsclean_settings import settings_for
from pfb_faceted.report.components import marked_components
from pfb_faceted.settings import DirtySettings, PredictSettings, SaraSettings, Selecting
from pfb_faceted.settings.command_line import command_text
from pfb_faceted.settings.wsclean_line import WscleanLine

log = logging.getLogger(__name__)

_PROGRAM = "pfb-wsclean"


def as_wsclean(line: WscleanLine, progress: Progress) -> None:
    """Do what a command line of WSClean's asks. Under MPI, every rank must call this."""
    ranks = world()
    with ranks.guard():
        command, settings = settings_for(line)
        log.info("Equivalent: %s", command_text(command, settings))
        if line.unneeded:
            log.info("Not needed: %s", " ".join(line.unneeded))
        if line["is_dry"]:
            return
        if isinstance(settings, PredictSettings):
            _predict(line, settings, ranks, progress)
            return
        imaging = _Imaging(line, command, settings, ranks)
        in_intervals(command, settings, ranks, imaging.run, progress, imaging.suffixes)


def _suffixes(line: WscleanLine, kinds: tuple[str, ...]) -> list[str]:
    suffixes = image_suffixes(line["nband"], kinds, line["pol"])
    return [suffix for suffix in suffixes if not suffix.startswith("-cube")]


def _model_files(line: WscleanLine, prefix: str) -> dict[str, Path]:
    """Return those that WSClean would read, by their endings."""
    suffixes = [each for each in _suffixes(line, ("model",)) if not each.startswith("-MFS")]
    files = {suffix: Path(prefix + suffix).absolute() for suffix in suffixes}
    for suffix, path in files.items():
        if not path.is_file():
            raise InputError(
                f"{prefix}{suffix} does not exist; check -name, -channels-out and -pol."
            )
    return files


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


def _linked(files: dict[str, Path], prefix: Path) -> str:
    """Return a prefix under which only these files lie, so that no cube or list is read too."""
    prefix.parent.mkdir(exist_ok=True)
    for suffix, path in files.items():
        Path(f"{prefix}{suffix}").symlink_to(path)
    return str(prefix)


def _prediction(
    line: WscleanLine, settings: PredictSettings, ranks: Communicator, prefix: str | None = None
) -> Prediction:
    prediction = Prediction(settings, ranks, prefix, [_PROGRAM, *line.words])
    prediction.keeps_other_parameters = True
    return prediction


def _predict(
    line: WscleanLine, settings: PredictSettings, ranks: Communicator, progress: Progress
) -> None:
    whole = _prediction(line, settings, ranks)
    count = settings.intervals_out
    labels = [interval_label(number, count) for number in range(count)]
    models = [_model_files(line, settings.model + label) for label in labels]
    intervals = divided(settings, count, whole.parts, whole.selection)
    for own, files in zip(intervals, models, strict=True):
        if whole.has_rows(own):
            with tempfile.TemporaryDirectory() as folder:
                model = _linked(files, Path(folder, Path(settings.model).name))
                _prediction(line, replace(own, model=model), ranks).run(progress)


class _Imaging:
    """Images the intervals, one at a time.

    Attributes:
        suffixes: the endings of WSClean's images.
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
        self.suffixes = _suffixes(line, self._kinds)

    def run(self, settings: DirtySettings, progress: Progress) -> Result:
        """Write one interval's files, and then any column."""
        ranks = self._ranks
        more = [] if self._line["makes_only_psf"] else [SUMMARY]
        if isinstance(settings, SaraSettings) and settings.full_source_list:
            # The intervals' lists have one name, so the last one stays.
            more.insert(0, SOURCE_LIST)
        outputs = Outputs(settings.output_filename, self.suffixes + more)
        outputs.check(overwrite=True)
        outputs.superseded = lambda: self._stale(outputs, settings)
        with outputs.owning(ranks), _hidden_folder(settings.output_filename, ranks) as folder:
            hidden = str(folder / "run")
            prediction = self._column(settings, hidden)
            with outputs.writing(ranks):
                summary = self._image(settings, hidden, progress).summary
                summary["settings"] = json.loads(json.dumps(asdict(settings)))
                summary["files"] = outputs.suffixes
                if ranks.is_root:
                    if "components" in summary:
                        summary["marked"] = marked_components(Path(hidden + SOURCE_TABLE))
                    Path(hidden + SUMMARY).write_text(json.dumps(summary, indent=2) + "\n")
                    self._take(hidden, outputs)
            if ranks.is_root and SOURCE_LIST in more:
                outputs.final(SOURCE_LIST).replace(self._prefix + SOURCE_LIST)
            if prediction:
                prediction.run(lambda _, status: progress(1, status))
        return Result(outputs.files, summary)

    def _column(self, settings: DirtySettings, hidden: str) -> Prediction | None:
        """Return what writes the model's column, having refused one that cannot be written."""
        if not (isinstance(settings, SaraSettings) and settings.model_column):
            return None
        if settings.model_column == settings.data_column:
            raise OptionError(
                f"{settings.model_column} is also read as data; add -no-update-model-required."
            )
        chosen = {each.name: getattr(settings, each.name) for each in fields(Selecting)}
        if settings.band_edges:
            chosen["freq_range"] = settings.band_edges[0], settings.band_edges[-1]
        own = PredictSettings(model=hidden, model_column=settings.model_column, **chosen)
        return _prediction(self._line, own, self._ranks, hidden)

    def _image(self, settings: DirtySettings, hidden: str, progress: Progress) -> Result:
        history = shlex.join([_PROGRAM, *self._line.words])
        own = replace(settings, output_filename=hidden)
        if not isinstance(own, SaraSettings):
            return make_dirty(own, progress, self._ranks, history)
        start = None
        if own.initial_model:
            files = _model_files(self._line, settings.output_filename)
            start = hidden + "-start" if "I" in own.pol else None
            if start and self._ranks.is_root:
                _linked(files, Path(start))
            self._ranks.barrier()
        own = replace(own, model_column=None, initial_model=start)
        try:
            return deconvolve_interval(self._command, own, progress, self._ranks, history)
        except StoppedError:
            # As in WSClean, nothing is kept to resume from.
            raise KeyboardInterrupt from None

    def _take(self, hidden: str, outputs: Outputs) -> None:
        """Stage the files. Without deconvolution, WSClean's image is the dirty one."""
        copies: Sequence[str] = []
        if self._command == "dirty":
            copies = [each for each in outputs.suffixes if each.endswith("-image.fits")]
        for suffix in copies:
            shutil.copyfile(hidden + suffix.replace("-image.", "-dirty."), hidden + suffix)
        for suffix in outputs.suffixes:
            # The prediction still needs the list, for the sources outside the image.
            take = shutil.copyfile if suffix == SOURCE_LIST else shutil.move
            take(hidden + suffix, outputs.staged(suffix))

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
