"""The imaging weights of `--like-wsclean`."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from pfb_faceted.core.communicator import Communicator
from pfb_faceted.core.errors import OptionError
from pfb_faceted.core.geometry import ARCSEC
from pfb_faceted.io.ms.observation import Observation
from pfb_faceted.io.reading.weight_density import merged, weight_densities
from pfb_faceted.operators.restoration.weight_grid import GridWeighting, WeightGrid
from pfb_faceted.planning.data_sources import MsSource
from pfb_faceted.planning.plan import Plan
from pfb_faceted.settings import DirtySettings


def weight_grids(
    settings: DirtySettings, plan: Plan, bands: Sequence[int], world: Communicator
) -> dict[int, WeightGrid]:
    """Return those of this rank's bands, which serve every Stokes parameter. Collective."""
    source = plan.data_source
    if not isinstance(source, MsSource) or source.observation.axis or source.pointings:
        raise OptionError(
            "--like-wsclean takes plain Measurement Sets; leave out --beam and any store, and add"
            " --spectral-frame none."
        )
    grid = source.observation.selection.weighting_grid
    assert grid
    weighting = GridWeighting(
        grid=grid,
        robustness=settings.robustness if settings.weighting == "briggs" else None,
        rank_filter=settings.rank_filter or (3.0, 16),
        taper=settings.taper * ARCSEC if settings.taper else None,
        uv_range=settings.uv_range or (0.0, np.inf),
        tukey=settings.tukey_tapers or (0.0, 0.0),
    )
    if settings.weighting == "natural":
        return dict.fromkeys(bands, WeightGrid(weighting, np.zeros(0, np.intp), np.zeros(0)))
    given = _of_products(source.observation, settings.weights_of), plan.bands, grid
    if not settings.mf_weighting:
        densities = weight_densities(*given, {band: [band] for band in bands})
        return {band: WeightGrid(weighting, *densities[band]) for band in bands}
    share = world.rank / world.size, (world.rank + 1) / world.size
    keys, sums = weight_densities(*given, {0: range(len(plan.bands))}, share)[0]
    density = merged([(world.concatenate(keys), world.concatenate(sums))])
    return dict.fromkeys(bands, WeightGrid(weighting, *density))


def _of_products(observation: Observation, products: Sequence[str]) -> Observation:
    """Return an observation that has each part once for each parameter or correlation, if any."""
    coverage = []
    for each, name in product(observation.coverage, products):
        stokes, correlation = ("I", name) if len(name) == 2 else (name, None)
        window = replace(each.part.window, chosen_correlation=correlation)
        if not window.factors(stokes):
            raise OptionError(f"{each.part.ms.name} does not give {name}; change --pol.")
        coverage.append(replace(each, part=replace(each.part, stokes=stokes, window=window)))
    return replace(observation, coverage=tuple(coverage or observation.coverage))
