"""The exact residuals of all the parts of a sub-cube's model."""

from collections.abc import Mapping
from dataclasses import dataclass

from pfb_faceted.core.geometry import Float32Array
from pfb_faceted.solvers.hypersara.band_fit import Band, ResidualTerms
from pfb_faceted.solvers.hypersara.compact_sky import CompactSky
from pfb_faceted.solvers.hypersara.in_band_spectra import Slope, SpectralTrend
from pfb_faceted.solvers.noise.antenna_errors import AntennaErrors
from pfb_faceted.solvers.problem import Problem


@dataclass(frozen=True)
class ResidualOptions:
    """How a residual is taken.

    Attributes:
        outlying, gradient, antenna_errors: as in `ResidualTerms`.
        slopes: each band's last `Slope`; empty if none has been fitted.
        tries_slopes: whether to fit a slope in the bands that had no significant one, too.
    """

    outlying: float
    gradient: bool
    antenna_errors: AntennaErrors
    slopes: list[list[float]]
    tries_slopes: bool


def compute_residuals(
    problem: Problem,
    bands: Mapping[int, Band],
    compact: CompactSky,
    planes: Float32Array,
    options: ResidualOptions,
) -> list[list[float]]:
    """Give each band its residual, and return the new `options.slopes`. Collective.

    Args:
        planes: the (own band, y, x) diffuse model.
    """
    partition = problem.partition
    compact.before_residuals(planes)
    compact.forget_images()
    renderer = compact.inside.renderer
    known = options.slopes or [[0.0] * len(Slope._fields)] * partition.nband
    sloped = {
        index
        for index, band in problem.bands.items()
        if band.channel_offsets is not None
        and (
            options.tries_slopes or Slope.from_row(known[partition.own_bands[index]]).is_significant
        )
    }
    trends = None
    has_model = len(compact.inside.components) or problem.total([float(planes.any())])
    if problem.total([len(sloped)]) and has_model:
        trends = SpectralTrend(problem, planes.__getitem__, renderer)

    def compute(index: int) -> Slope | None:
        terms = ResidualTerms(
            compact.outside_in(index),
            trends.of_band(index) if trends and index in sloped else None,
            bool(len(compact.inside.components)),
            options.outlying,
            options.gradient,
            options.antenna_errors,
        )
        residual, slope = bands[index].compute_residual(renderer.sky(index, planes[index]), terms)
        compact.note_residual(index, residual)
        return slope

    fitted = problem.per_band(compute)
    compact.after_residuals()
    if not trends:
        return options.slopes
    own = [fitted.get(index) or known[band] for index, band in enumerate(partition.own_bands)]
    return list(partition.every_band(own, (len(Slope._fields),)).tolist())
