"""From components on the image's grid to a list of sources on the sky."""

import numpy as np

from pfb_faceted.core.geometry import FWHM_PER_SIGMA, Float64Array
from pfb_faceted.core.source_list import BEYOND, OUTSIDE, SourceList, sky_coordinates
from pfb_faceted.planning.plan import Plan


def outside_name(plan: Plan) -> str:
    """Return the word that names a run's sources outside its image."""
    return BEYOND if plan.is_mosaic else OUTSIDE


def placed(
    names: list[str],
    shapes: Float64Array,
    terms: Float64Array,
    plan: Plan,
    reference: float | Float64Array,
) -> SourceList:
    """Return the list of (component, 5) shapes in pixels, with (component, term) polynomials.

    Those are in ν / reference - 1, with one reference frequency in Hz for all or one for each.
    """
    grid = plan.grid
    rows, columns = shapes[:, :2].T
    terms = np.pad(terms, ((0, 0), (0, 1)))
    # From rows and columns to l and m.
    turn = grid.cell * np.array([[0, -1], [1, 0]])
    cosines = np.column_stack([rows - grid.ny // 2, columns - grid.nx // 2]) @ turn.T
    covariances = turn @ shapes[:, [2, 4, 4, 3]].reshape(-1, 2, 2) @ turn.T
    ra, dec, on_sky = sky_coordinates(cosines, plan.coordinates.centre)
    variances, axes = np.linalg.eigh(on_sky @ covariances @ on_sky.mT)
    minor, major = FWHM_PER_SIGMA * np.sqrt(np.maximum(variances, 0)).T
    # Narrower than this, a Gaussian changes no visibility in single precision.
    is_point = major < 1e-3 * grid.cell
    return SourceList.of_polynomials(
        terms[:, : max(2, np.count_nonzero(terms.any(axis=0)))],
        name=np.array(names, str),
        ra=ra,
        dec=dec,
        reference_frequency=np.full(len(names), reference),
        major=major * ~is_point,
        minor=minor * ~is_point,
        orientation=np.arctan2(axes[:, 0, 1], axes[:, 1, 1]) % np.pi * ~is_point,
    )
