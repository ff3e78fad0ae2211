"""A line cube's data, whether visibilities or dirty images, of which only a few bands are held."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from pfb_faceted.core.geometry import Float32Array
from pfb_faceted.parallel.partition import Partition
from pfb_faceted.pipeline.driver import Driver
from pfb_faceted.pipeline.fit import Beginning
from pfb_faceted.pipeline.result import Progress
from pfb_faceted.solvers.lines.binned_line import BinnedLine
from pfb_faceted.solvers.lines.channel import Channel
from pfb_faceted.solvers.lines.continuum import Continuum
from pfb_faceted.solvers.lines.scales import Mask
from pfb_faceted.solvers.lines.solver import LineOptions, LineSolver, LineState

Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class DirtyBand:
    """A band's (y, x) image less the continuum, in Jy/beam, and its `Channel.beam`.

    Attributes:
        weight: its inverse variance, up to a factor that is the same in all bands.
    """

    band: int
    image: Float32Array
    weight: float
    beam: float


# Yields those of some bands that have data.
Imager = Callable[[Sequence[int]], Iterator[DirtyBand]]


@dataclass(frozen=True)
class Tuning:
    """The `tuned` and the `tuned_noise` of a `LineState`, in a `unit` of so many Jy."""

    unit: float = 1.0
    noise: float = 0.0
    state: dict[str, Any] = field(default_factory=dict)

    def options(self, given: LineOptions) -> LineOptions:
        """Return the options with the tuned weights. Bands without a line leave nothing tuned."""
        if not self.state:
            return given
        muffin = given.muffin
        spatial, spectral = (
            self.unit * self.noise * (each is None or muffin.tune_given) for each in muffin.weights
        )
        muffin = replace(muffin, weights=tuple(self.unit * each for each in self.state["weights"]))
        return replace(given, muffin=muffin, tuned_noise=(spatial, spectral))

    @property
    def updates(self) -> list[list[float]]:
        """The iteration, μ, γ and PSURE of each, in Jy."""
        unit = self.unit
        return [
            [at, unit * a, unit * b, unit**2 * r] for at, a, b, r in self.state.get("tuning", ())
        ]


@dataclass(frozen=True)
class HeldBands:
    """Some bands in this rank's memory, as `LineSolver` takes them.

    Attributes:
        digests: as for `Driver.solve`.
        add: images the band at a position, given the (y, x) pixels of its line.
    """

    partition: Partition
    channels: Mapping[int, Channel]
    unit: float
    allowed: Callable[[int], Mask] | None
    digests: list[tuple[int, int]]
    add: Callable[[int, Float32Array], None] | None = None

    def with_sources(self, index: int, pixels: Float32Array) -> Float32Array:
        """Return the (y, x) model of a band's line, given its pixels."""
        if index not in self.channels or not len(self.channels[index].sources):
            return pixels
        return pixels + self.channels[index].stamped(self.allowed(index) if self.allowed else None)

    def solve(self, driver: Driver, name: str, options: LineOptions, tell: Progress) -> LineSolver:
        """Return the finished solver of these bands, whose checkpoint has that name."""

        def build(beginning: Beginning) -> LineSolver:
            state = LineState.from_stored(beginning.state)
            data = self.partition, self.channels, self.unit, self.allowed
            return LineSolver(*data, options, state, beginning.fill)

        return driver.solve(name, self, self.digests, build, tell)

    def tuned(self, driver: Driver, name: str, options: LineOptions, tell: Progress) -> Tuning:
        """Do `solve` only to tune the weights."""
        state = self.solve(driver, name, replace(options, tunes=True), tell).state
        return Tuning(self.unit, state.tuned_noise, state.tuned)


class LineCube(ABC):
    """The data of all bands. Only `hold` and `hold_bins` are not collective.

    Attributes:
        continuum: what is subtracted from them, once it has been fitted.
        facts: what the first look adds to the summary's `muffin`.
    """

    continuum: Continuum | None = None
    facts: dict[str, Any]

    @abstractmethod
    def first_look(self, look: Callable[[Imager], Outcome]) -> Outcome:
        """Check the data and log what they are, while `look` images each band once."""

    @abstractmethod
    def dirty_bands(self, bands: Sequence[int]) -> Iterator[DirtyBand]:
        """The `Imager` for any later look."""

    @abstractmethod
    def fit_continuum(
        self,
        name: str,
        groups: list[list[int]],
        peak: float,
        progress: Progress,
        line: BinnedLine | None = None,
    ) -> None:
        """Fit one plane to each group of bands.

        Args:
            name: that of its solve.
            peak: the continuum's, over its noise.
            line: what to subtract from the data first.
        """

    @abstractmethod
    def hold(self, bands: range) -> HeldBands:
        """Read some bands, and subtract the continuum."""

    @abstractmethod
    def hold_bins(self, bins: list[list[int]], peak: float) -> HeldBands:
        """Do `hold` with one band for each bin of bands, whose weights are left as they are.

        Args:
            peak: as for `fit_continuum`.
        """

    @abstractmethod
    def report(self) -> dict[str, Any]:
        """Stage any further outputs, and return the entries for the summary."""
