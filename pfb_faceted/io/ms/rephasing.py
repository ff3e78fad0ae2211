"""Moving visibilities to another phase centre."""

import logging
from collections.abc import Mapping, Sequence

import erfa
import numpy as np

from pfb_faceted.core.errors import OptionError
from pfb_faceted.core.geometry import ARCSEC, LIGHT_SPEED, Float64Array, IndexArray, PhaseCentre
from pfb_faceted.io.images.celestial_frames import sky_axes
from pfb_faceted.io.ms.selection import SelectedWindow, Selection

log = logging.getLogger(__name__)


def first_field(parts: Sequence[SelectedWindow], selection: Selection) -> int:
    """Return the first set's first field. By WSClean's rules, that is the first that is named."""
    own = [str(group.field) for part in parts if part.ms is parts[0].ms for group in part.groups]
    named = [each for each in selection.fields if each in own and selection.weighting_grid]
    return int((named or own)[0])


def centre_for(parts: Sequence[SelectedWindow], selection: Selection) -> PhaseCentre:
    """Return the chosen centre, or else the middle of a mosaic or the first field's centre."""
    first = parts[0].ms.phase_centre(first_field(parts, selection))
    if selection.centre is None:
        centres = {part.ms.phase_centre(group.field) for part in parts for group in part.groups}
        if len(centres) == 1 or not selection.has_beam:
            return first
        vectors = [rotation(centre, first)[2] for centre in sorted(centres, key=str)]
        middle = (np.max(vectors, axis=0) + np.min(vectors, axis=0)) @ sky_axes(first, first.frame)
        ra, dec = erfa.c2s(middle)
        return PhaseCentre(float(ra % (2 * np.pi)), float(dec), first.frame)
    ra, dec = np.radians(selection.centre).tolist()
    return PhaseCentre(ra, dec, first.frame)


def rotation(centre: PhaseCentre, target: PhaseCentre) -> Float64Array:
    """Return the (3, 3) matrix that turns (l, m, n) about `target` into those about `centre`."""
    return sky_axes(centre, target.frame) @ sky_axes(target, target.frame).T


def rephased(
    uvw: Float64Array, field: IndexArray, centres: Mapping[int, PhaseCentre], target: PhaseCentre
) -> tuple[Float64Array, Float64Array | None]:
    """Return the `uvw` and `delay` of `Rows` about a target.

    Args:
        uvw: (row, 3) in metres, about the `centres` of the (row,) fields.
    """
    moved = {number: centre for number, centre in centres.items() if centre != target}
    if not moved:
        return uvw, None
    new = uvw.copy()
    for number, centre in moved.items():
        rows = (field == number) & np.isfinite(uvw).all(axis=1)
        new[rows] = uvw[rows] @ rotation(centre, target)
    return new, np.nan_to_num(uvw[:, 2]) - np.nan_to_num(new[:, 2])


def check_centres(parts: Sequence[SelectedWindow], target: PhaseCentre, *, is_chosen: bool) -> None:
    """Say what is rephased. Unless the user chose the centre, refuse fields that cannot overlap."""
    fields = {(part.ms, group.field): part for part in parts for group in part.groups}
    for (ms, field), part in fields.items():
        centre = ms.phase_centre(field)
        if centre == target:
            continue
        gap = float(erfa.sepp(sky_axes(centre, target.frame)[2], sky_axes(target, target.frame)[2]))
        beam = 1.2 * LIGHT_SPEED / part.frequency.min() / (ms.dish_diameter or 1e-9)
        if gap > min(beam, 1) and not is_chosen:
            raise OptionError(
                f"The phase centres are more than a primary beam apart: field {field} of {ms.name}"
                f" is at {centre} and the first at {target}; image them apart, or give"
                " --phase-centre, or --beam for a mosaic."
            )
        if ms.is_moving(field):
            log.warning(
                "Field %d of %s follows a moving target, which rephasing shifts by %.3g arcsec;"
                " image such fields apart.",
                field,
                ms.name,
                gap / ARCSEC,
            )
        log.info("Rephasing field %d of %s by %.6g arcsec.", field, ms.name, gap / ARCSEC)
        if gap > beam / 10 and not is_chosen:
            log.warning(
                "Field %d of %s may have another pointing; no beam is applied without --beam.",
                field,
                ms.name,
            )
