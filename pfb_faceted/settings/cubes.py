"""The subcommands for spectral cubes."""

from dataclasses import MISSING, dataclass, fields

from pfb_faceted.core.errors import OptionError
from pfb_faceted.settings.common import Budget, SpectralLine, Writing
from pfb_faceted.settings.imaging import Deconvolving, DirtySettings
from pfb_faceted.settings.kinds import CUBES, MEASUREMENT_SETS, POSITIVE_FREQUENCY, WEIGHT
from pfb_faceted.settings.options import (
    PIXEL,
    SWITCH,
    choice,
    flag_of,
    integer,
    number,
    option,
    several,
    text,
)


@dataclass(frozen=True, kw_only=True)
class MuffinSettings(Deconvolving):
    """Settings of `muffin`."""

    ms: tuple[str, ...] = option(
        MEASUREMENT_SETS, (), "A Measurement Set or a store; or --dirty and --psf."
    )
    dirty: tuple[str, ...] = option(CUBES, (), "Dirty images to deconvolve, in place of --ms.")
    psf: tuple[str, ...] = option(CUBES, (), "Their PSFs, of any size: one, or one for each band.")
    noise: float | None = option(
        number("JY", "a positive rms in Jy/beam", lambda x: x > 0),
        None,
        "The rms in a band's dirty image, if need be the natural one. Default: from the data.",
    )
    spatial_weight: float | None = option(WEIGHT, None, "The paper's mu. Default: tuned.")
    spectral_weight: float | None = option(WEIGHT, None, "The paper's gamma. Default: tuned.")
    basis: str = option(choice("daubechies", "starlet"), "daubechies", "The spatial wavelets.")
    no_continuum: bool = option(
        SWITCH, False, "Fit no continuum: it has been subtracted, or lines fill all the bands."
    )
    whole_cube: bool = option(
        SWITCH,
        False,
        "Solve and tune on all voxels at once, as published: far slower, and with no continuum.",
        expert=True,
    )
    trust_weights: bool = option(
        SWITCH, False, "Learn no weights for blocks, baselines or outliers.", expert=True
    )
    solver: str = option(
        choice("primal-dual", "admm", "dual-pg"),
        "primal-dual",
        "admm and dual-pg imply --whole-cube, and dual-pg leaves out positivity.",
        expert=True,
    )
    tikhonov: float | None = option(
        WEIGHT,
        None,
        "The weight of half the model's squared norm. Default: 0 for primal-dual, else from the"
        " data.",
        expert=True,
    )
    tune: bool = option(SWITCH, False, "Take given weights only as a start.", expert=True)
    flat_weights: bool = option(
        SWITCH, False, "Weigh all bands and all pixels alike in the priors.", expert=True
    )
    noise_colour: str = option(
        choice("auto", "white", "psf"),
        "auto",
        "Whether the noise of --dirty is white, or correlated as the PSF.",
        expert=True,
    )
    edges: str = option(
        choice("auto", "periodic", "open"),
        "auto",
        "Whether the convolution that made --dirty wraps around.",
        expert=True,
    )
    iterations: int | None = option(
        integer(1, 10_000_000), None, "The most iterations. Default: 2000.", expert=True
    )
    tolerance: float | None = option(
        number("X", "a number between 0 and 1", lambda x: 0 < x < 1),
        None,
        "Stop at this relative change of the model in ten iterations. Default: 2e-3.",
        expert=True,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self.refuse_polarisation("muffin", "leave out --pol, or run hypersara")
        if self.like_wsclean:
            raise OptionError("muffin has no --like-wsclean; leave it out, or run sara.")
        if not self.ms and not (self.dirty and self.psf):
            raise OptionError("The data are missing; give --ms, or both --dirty and --psf.")
        for_images = {"dirty", "psf", "noise_colour", "edges"}
        for_visibilities = {each.name for each in fields(DirtySettings)} | {"model_column", "mds"}
        for_visibilities.add("trust_weights")
        for_visibilities -= {each.name for kind in (Writing, Budget) for each in fields(kind)}
        for_visibilities -= {"rest_frequency", "restoring_beam", "circular_beam"}
        unused = for_images if self.ms else for_visibilities
        for each in fields(self):
            if each.name in unused and getattr(self, each.name) != each.default:
                given = "--ms" if self.ms else "--dirty"
                raise OptionError(f"{flag_of(each.name)} has no use with {given}; leave it out.")
        if self.solver == "dual-pg" and (self.tikhonov == 0 or self.mask):
            raise OptionError(
                "dual-pg needs a --tikhonov above 0, and takes no --mask; use --solver admm."
            )

    @property
    def is_whole(self) -> bool:
        """Whether all voxels are solved at once."""
        return self.whole_cube or self.solver != "primal-dual"

    @property
    def is_tuned(self) -> bool:
        """Whether ADA-PT tunes either regularisation weight while solving."""
        return self.tune or self.spatial_weight is None or self.spectral_weight is None


@dataclass(frozen=True, kw_only=True)
class MomentsSettings(SpectralLine, Writing):
    """Settings of `moments`."""

    cube: tuple[str, ...] = option(
        CUBES, MISSING, "A run, whose line cube is taken, or any cube without a continuum."
    )
    threshold: float | None = option(
        number("SNR", "a number above 0", lambda x: x > 0),
        None,
        "What a detection must reach at some smoothing. Default: 5, or more in a large cube.",
    )
    absorption: bool = option(SWITCH, False, "Map the absorption in place of the emission.")


@dataclass(frozen=True, kw_only=True)
class PolarisationSettings(Writing):
    """Settings of `polarisation`."""

    cube: str = option(
        text("PREFIX|FITS", "the prefix of a run with Q and U, or a cube with a STOKES axis"),
        MISSING,
        "A run of ours or of WSClean's with Q and U, or one cube that holds them.",
    )
    threshold: float = option(
        number("SNR", "a number above 0", lambda x: x > 0),
        6.0,
        "Map the pixels whose polarised intensity is this many times its error.",
    )


@dataclass(frozen=True, kw_only=True)
class SpiSettings(Writing):
    """Settings of `spi`. `reference_frequency` is in Hz."""

    cube: tuple[str, ...] = option(CUBES, MISSING, "A run's restored images, or any cube.")
    threshold: float = option(
        number("SNR", "a number from 0 up", lambda x: x >= 0),
        5.0,
        "Fit the pixels whose mean brightness is this many times a band's noise.",
    )
    reference_frequency: float | None = option(
        POSITIVE_FREQUENCY, None, "Where the index holds. Default: the bands' geometric mean."
    )
    no_curvature: bool = option(SWITCH, False, "Fit a plain power law.")


@dataclass(frozen=True, kw_only=True)
class UnmixSettings(Writing):
    """Settings of `unmix`."""

    cube: tuple[str, ...] = option(CUBES, MISSING, "A run's model, or any cube with one beam.")
    spectra: str | None = option(
        text("TABLE", "the path of a text table", "File"), None, "A column for each spectrum."
    )
    pixels: tuple[tuple[int, int], ...] = option(
        several(PIXEL), (), "Take this pixel's spectrum. Repeat it for several."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if bool(self.spectra) == bool(self.pixels):
            raise OptionError("The spectra must come from one place; give --spectra or --pixels.")
