"""The flags of WSClean 3.1 to 3.7, and what each is here.

`pfb-wsclean` reads a command line by this table, `compare` writes one by it, and docs/wsclean.md
prints it.
"""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from pfb_faceted.core.units import quantity
from pfb_faceted.settings.kinds import PRODUCTS
from pfb_faceted.settings.options import integer, number


@dataclass(frozen=True)
class Value:
    """How one word after a flag is read and written."""

    metavar: str
    read: Callable[[str], Any] = str
    write: Callable[[Any], str] = str


@dataclass(frozen=True)
class Flag:
    """One flag, without its dash.

    Attributes:
        values: the words that follow it, by the name of what each sets. That is one of our
            settings, or something that `pfb-wsclean` turns into settings.
        sets: what it sets by its mere presence.
        ours: the same on our command line or, if it is refused, the remedy.
        treatment: "taken", "unneeded" or "refused".
    """

    name: str
    values: Mapping[str, Value]
    sets: Mapping[str, Any]
    ours: str
    treatment: str = "taken"

    @property
    def usage(self) -> str:
        return " ".join([f"-{self.name}", *(value.metavar for value in self.values.values())])


def _angle(metavar: str, unit: str) -> Value:
    """An angle in arcseconds, which is in `unit` if it names none."""
    return Value(metavar, lambda word: quantity(word, "arcsec", unit), "{}asec".format)


def _degrees(word: str) -> float:
    return quantity(word, "deg")


def _products(word: str) -> tuple[str, ...]:
    """Return polarisations in WSClean's order; commas between them may be left out."""
    given = re.findall(r"[XYRL]{2}|[^, ]", word.upper())
    if not given or len(set(given)) < len(given) or not set(given) <= set(PRODUCTS):
        raise ValueError
    return tuple(each for each in PRODUCTS if each in given)


def _list(item: Callable[[str], Any]) -> Value:
    return Value(
        "LIST",
        lambda word: tuple(map(item, word.split(","))),
        lambda items: ",".join(map(str, items)),
    )


def _count(word: str) -> int:
    """Its k, m and g are powers of 1024."""
    return int(integer(0, 2**62).read(quantity(word, "byte")))


def _count_of(metavar: str) -> Value:
    return Value(metavar, _count, lambda count: str(int(count)))


def _taken(name: str, ours: str, **values: Value) -> Flag:
    return Flag(name, values, {}, ours)


def _switch(name: str, ours: str, **sets: Any) -> Flag:
    return Flag(name, {}, sets, ours)


def _others(treatment: str, ours: str, names: str) -> list[Flag]:
    """Return flags from names with spaces between them; `name:2` takes two words."""
    flags = []
    for name, _, count in (word.partition(":") for word in names.split()):
        values = {str(place): Value("X") for place in range(int(count or 0))}
        flags.append(Flag(name, values, {}, ours, treatment))
    return flags


_N = _count_of("N")
_FIRST = _count_of("FIRST")
_END = _count_of("END")
_X = Value("X", number("", "", lambda x: x >= 0).read)
_NAME = Value("NAME")
_WIDTH = _angle("ARCSEC", "asec")
_POL = Value("LIST", _products, ",".join)
_FILE = Value("FILE")
_RULES = "--like-wsclean"
_SMOOTH = f"{_RULES} --spectral-terms"

_TAKEN = [
    _taken("name", "--output-filename", output_filename=Value("PREFIX")),
    _taken("size", "--nx, --ny", nx=_count_of("NX"), ny=_count_of("NY")),
    _taken("scale", "--cell-size", cell_size=_angle("ANGLE", "deg")),
    _taken("shift", "--phase-centre", shift_ra=Value("RA"), shift_dec=Value("DEC")),
    _taken("facet-regions", "nothing, if the facets cover the image", facet_regions=_FILE),
    _taken("niter", "hypersara; dirty for 0", niter=_N),
    _taken("mgain", "--model-column MODEL_DATA, if it is under 1", mgain=_X),
    _switch("no-update-model-required", "no --model-column", updates_model=False),
    _switch("update-model-required", "--model-column", updates_model=True),
    _taken("model-column", "--model-column", model_column=_NAME),
    _switch("predict", "predict", predicts=True),
    _taken("restore", "restore", residual=_FILE, restored_model=_FILE, restored=_FILE),
    _taken("restore-list", "nothing", residual=_FILE, restored_list=_FILE, restored=_FILE),
    _switch("continue", "--initial-model", continues=True),
    _taken("data-column", "--data-column", data_column=_NAME),
    _switch("subtract-model", "--data-column DATA-MODEL_DATA", subtracts_model=True),
    _taken("channels-out", "--nband", nband=_N),
    _switch("join-channels", "hypersara, in place of sara", joins_channels=True),
    Flag("fit-spectral-pol", {"spectral_terms": _N}, {"log_spectra": False}, _SMOOTH),
    Flag(
        "fit-spectral-log-pol",
        {"spectral_terms": _N},
        {"log_spectra": True},
        f"{_SMOOTH} --log-spectra",
    ),
    _taken("deconvolution-channels", "--spectral-groups", spectral_groups=_N),
    _taken(
        "channel-range", "--spws 0:5~60, or --freq-range", first_channel=_FIRST, end_channel=_END
    ),
    _taken("channel-division-frequencies", "--band-edges", divisions=_list(float)),
    _switch("gap-channel-division", "--band-edges", divides_at_gaps=True),
    _taken("spws", "--spws", spws=_list(_count)),
    _taken("field", "--fields", fields=_list(lambda word: word if word == "all" else _count(word))),
    _taken("pol", "--pol, --correlation", pol=_POL),
    _taken("interval", "--timesteps, or --timerange", first_timestep=_FIRST, end_timestep=_END),
    _taken("intervals-out", "--intervals-out", intervals_out=_N),
    _switch("even-timesteps", "--timesteps 0~^2", parity=0),
    _switch("odd-timesteps", "--timesteps 1~^2", parity=1),
    _taken("minuv-l", "--uv-range", shortest=_X),
    _taken("maxuv-l", "--uv-range", longest=_X),
    _taken("minuvw-m", "--antennas '>100m'", shortest_metres=_X),
    _taken("maxuvw-m", "--antennas '<100m'", longest_metres=_X),
    # After briggs, one more word gives the robustness.
    _taken("weight", "--weighting, --robustness", weighting=Value("SCHEME")),
    _taken("taper-gaussian", "--taper", taper=_WIDTH),
    _taken("taper-inner-tukey", f"{_RULES} --tukey-tapers", inner_tukey=_X),
    _taken("taper-tukey", f"{_RULES} --tukey-tapers", outer_tukey=_X),
    _switch("mf-weighting", f"{_RULES} --mf-weighting", mf_weighting=True),
    _switch("no-mf-weighting", "the default", mf_weighting=False),
    _switch("join-polarizations", f"{_RULES} --weights-of", joins_pol=True),
    _taken("link-polarizations", f"{_RULES} --weights-of", linked_pol=_POL),
    _switch("reorder", f"{_RULES} --weights-of", reorders=True),
    _switch("no-reorder", f"{_RULES} --weights-of", reorders=False),
    _taken("weighting-rank-filter", f"{_RULES} --rank-filter", rank_level=_X),
    _taken("weighting-rank-filter-size", f"{_RULES} --rank-filter", rank_size=_N),
    _taken("padding", f"{_RULES} --weighting-grid", padding=_X),
    _taken("super-weight", f"{_RULES} --weighting-grid", super_weight=_X),
    _switch("direct-ft", f"{_RULES} --weighting-grid", padding=1.0),
    _taken("fits-mask", "--mask", mask=_FILE),
    _taken("casa-mask", "--mask", mask=Value("FOLDER")),
    _taken("clean-border", f"{_RULES} --mask-border", mask_border=_X),
    _taken("horizon-mask", f"{_RULES} --mask-horizon", mask_horizon=Value("ANGLE", _degrees)),
    _switch("no-negative", "--positivity on", positivity="on"),
    _switch("stop-negative", "--positivity on", stops_negative=True),
    _switch("negative", "the default, where the data demand it", positivity="auto"),
    _switch("save-source-list", "--full-source-list", full_source_list=True),
    _taken(
        "beam-shape",
        "--restoring-beam",
        major=_WIDTH,
        minor=_WIDTH,
        angle=Value("DEG", _degrees),
    ),
    _taken("beam-size", "--restoring-beam", beam_size=_WIDTH),
    _switch("circular-beam", "--circular-beam", circular_beam=True),
    _switch("elliptical-beam", "the default", circular_beam=False),
    _switch("no-fit-beam", "--restoring-beam", fits_beam=False),
    _switch("fit-beam", "the default", fits_beam=True),
    _switch("make-psf", "the default", makes_psf=True),
    _switch("make-psf-only", "dirty", makes_only_psf=True),
    _switch("no-dirty", "nothing", saves_dirty=False),
    _taken("j", "--nthreads", nthreads=_N),
    _taken("abs-mem", "--max-memory", max_memory=_X),
    _taken("mem", "--max-memory", memory_percentage=_X),
    _taken("temp-dir", "--scratch", scratch=Value("FOLDER")),
    _switch("dry-run", "info", is_dry=True),
    _switch("quiet", "nothing", is_quiet=True),
    _switch("log-time", "nothing", logs_time=True),
    _switch("version", "--version", tells="version"),
    _switch("help", "--help", tells="help"),
]

_UNNEEDED = [
    *_others(
        "unneeded",
        "CLEAN's steps, thresholds and masks",
        """nmiter:1 gain:1 mgain-boosting:1 major-iteration-mode:1 skip-final-iteration threshold:1
        abs-threshold:1 auto-threshold:1 auto-mask:1 abs-auto-mask:1 auto-mask-nmiter:1 local-rms
        local-rms-strength:1 local-rms-window:1 local-rms-method:1 local-rms-image:1
        no-fast-subminor component-optimization:1 dd-psf-grid:2
        parallel-deconvolution:1 deconvolution-threads:1""",
    ),
    *_others(
        "unneeded",
        "CLEAN's scales and its variants",
        """multiscale multiscale-scale-bias:1 multiscale-max-scales:1 multiscale-scales:1
        multiscale-shape:1 multiscale-gain:1 multiscale-convolution-padding:1
        no-multiscale-fast-subminor asp iuwt iuwt-snr-test no-iuwt-snr-test moresane-ext:1
        moresane-arg:1 moresane-sl:1 squared-channel-joining""",
    ),
    *_others(
        "unneeded",
        "WSClean's gridders, PSF and beam fit",
        """gridder:1 use-wgridder wgridder-accuracy:1 use-idg idg-mode:1
        direct-ft-precision:1 nwlayers:1 nwlayers-factor:1 nwlayers-for-size:2 grid-mode:1
        kernel-size:1 oversampling:1 wstack-nwlayers:1 wstack-nwlayers-factor:1
        wstack-nwlayers-for-size:2 wstack-grid-mode:1 wstack-kernel-size:1 wstack-oversampling:1
        wtowers-subgrid-size:1 wtowers-kernel-size:1 wtowers-w-kernel-size:1 wtowers-padding:1
        wtowers-w-padding:1 wtowers-accuracy:1 small-inversion no-small-inversion
        min-grid-resolution no-min-grid-resolution baseline-averaging:1 beam-fitting-size:1
        fit-beam-with-negatives fit-beam-without-negatives reuse-psf:1""",
    ),
    *_others(
        "unneeded",
        "WSClean's reading, sharing of work and log",
        """save-reordered reuse-reordered parallel-reordering:1
        parallel-gridding:1 no-work-on-master channel-to-node:1 max-mpi-message-size:1
        model-storage-manager:1 verbose v""",
    ),
    *_others(
        "unneeded",
        "details of facets and beams, which do nothing by themselves",
        """feather-size:1 compound-tasks shared-facet-reads shared-facet-writes
        scalar-visibilities diagonal-visibilities diagonal-solutions no-solution-directions-check
        facet-beam-update:1 beam-aterm-update:1 aterm-kernel-size:1 reuse-primary-beam
        use-differential-lofar-beam primary-beam-limit:1 scalar-beam mwa-path:1 pb-grid-size:1
        pb-undersampling:1 beam-model:1 beam-mode:1 beam-normalisation-mode:1""",
    ),
]

_REFUSED = [
    *_others(
        "refused",
        "run pfb-faceted with --beam, for a dish's beam",
        "apply-primary-beam apply-facet-beam grid-with-beam save-psf-pb",
    ),
    *_others(
        "refused",
        "run pfb-faceted with --dde-table, for QuartiCal's gains",
        "apply-facet-solutions:2 aterm-config:1 save-aterms select-facets:1",
    ),
    *_others(
        "refused", "leave it out: the solve needs no such aid", "spectral-correction:2 fit-rm"
    ),
    *_others("refused", "run pfb-faceted muffin --dirty --psf", "reuse-dirty:1"),
    *_others("refused", "give -beam-size", "theoretic-beam"),
    *_others(
        "refused",
        "give the source list to pfb-faceted predict",
        "draw-model:1 draw-centre:2 draw-frequencies:2 draw-spectral-terms:1 sinc-window-size:1",
    ),
    *_others(
        "refused",
        "leave it out, or run WSClean",
        """taper-edge:1 taper-edge-tukey:1 use-weights-as-taper visibility-weighting-mode:1
        no-normalize-for-weighting store-imaging-weights save-weights save-uv save-first-residual
        maxw:1 simulate-noise:1 simulate-baseline-noise:1 apply-time-frequency-smearing
        force-spectrum:1 python-deconvolution:1 predict-channels:1""",
    ),
]

FLAGS = {flag.name: flag for flag in (*_TAKEN, *_UNNEEDED, *_REFUSED)}
# WSClean still takes the names of its version 2, and CARACal passes them. Most lack the dashes.
RENAMED = {
    "mfs-weighting": "mf-weighting",
    "no-mfs-weighting": "no-mf-weighting",
    "rms-background": "local-rms",
    "rms-background-window": "local-rms-window",
    "rms-background-image": "local-rms-image",
    "rms-background-method": "local-rms-method",
    "gkernelsize": "kernel-size",
}
SPELLINGS = {
    spelling: FLAGS[name]
    for given, name in (RENAMED | {name: name for name in FLAGS}).items()
    for spelling in (given, given.replace("-", ""))
}


def wsclean_words(values: Mapping[str, Any]) -> Iterator[str]:
    """Yield the flags that set some values. A value of None or () is left out."""
    left = {name: value for name, value in values.items() if value not in (None, ())}
    for flag in FLAGS.values():
        names = [*flag.values, *flag.sets]
        is_set = all(name in left for name in names)
        if names and is_set and all(left[name] == each for name, each in flag.sets.items()):
            yield f"-{flag.name}"
            yield from (value.write(left[name]) for name, value in flag.values.items())
            if flag.name == "weight" and left["weighting"] == "briggs":
                yield str(left["robustness"])
            left = {name: value for name, value in left.items() if name not in names}


def weighting_side(side: int, padding: float = 1.2, super_weight: float = 1.0) -> int:
    """Return the cells along one side of WSClean 3.1's weighting grid, given the image's pixels."""
    padded = math.ceil((side + side % 2) * padding)
    cells = math.floor((padded + -padded % 4) / super_weight + 0.5)
    return cells + cells % 2
