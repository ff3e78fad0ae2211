"""Our settings for what a command line of WSClean's asks."""

from collections.abc import Sequence
from dataclasses import fields
from itertools import pairwise
from typing import Any

import numpy as np

from pfb_faceted.core.casa_syntax import ranges_text
from pfb_faceted.core.errors import OptionError
from pfb_faceted.core.geometry import Float64Array, IndexArray, PhaseCentre
from pfb_faceted.core.source_list import sky_coordinates
from pfb_faceted.io.images.celestial_frames import sky_axes
from pfb_faceted.io.images.wsclean_positions import in_j2000
from pfb_faceted.io.ms.measurement_set import MeasurementSet, SpectralWindow
from pfb_faceted.planning import machine
from pfb_faceted.planning.wsclean_passes import passes_of
from pfb_faceted.settings import DirtySettings, HyperSaraSettings, PredictSettings, SaraSettings
from pfb_faceted.settings.kinds import MEASUREMENT_SETS
from pfb_faceted.settings.options import DIRECTION
from pfb_faceted.settings.wsclean_flags import weighting_side
from pfb_faceted.settings.wsclean_line import WscleanLine

# In wavelengths or metres, longer than any baseline.
_FAR = 1e15
_SETTINGS: dict[str, type[DirtySettings | PredictSettings]] = {
    "predict": PredictSettings,
    "dirty": DirtySettings,
    "sara": SaraSettings,
    "hypersara": HyperSaraSettings,
}


def settings_for(line: WscleanLine) -> tuple[str, DirtySettings | PredictSettings]:
    """Return our subcommand and its settings, for the first of the passes that -pol needs.

    This reads the Measurement Sets' subtables.
    """
    command = _command(line)
    if not line.ms:
        raise OptionError("There is no Measurement Set; give one or more after the flags.")
    paths = MEASUREMENT_SETS.read(line.ms)
    measurement_sets = list(map(MeasurementSet, paths))
    _check_correlations(line, measurement_sets)
    values = line.values | _rows(line, measurement_sets)
    values.update(ms=paths, pol=None)
    if edges := _uneven_edges(line, measurement_sets, values["fields"]):
        values |= {"band_edges": edges, "nband": None}
    if command == "predict":
        values |= {"model": line["output_filename"], "data_column": None}
        values["freq_range"] = (edges[0], edges[-1]) if edges and line["end_channel"] else None
    else:
        values |= _imaging(line, measurement_sets[0]) | _weights(line) | _spectra(line)
    kind = _SETTINGS[command]
    settings = kind(**{e.name: values[e.name] for e in fields(kind) if e.name in values})
    return command, passes_of(line["pol"])[0].applied(settings)


def _check_correlations(line: WscleanLine, measurement_sets: Sequence[MeasurementSet]) -> None:
    held = {e for ms in measurement_sets for own in _windows(line, ms) for e in own.correlations}
    for product in line["pol"]:
        if held and len(product) == 2 and product not in held:
            raise OptionError(
                f"The data hold {' '.join(sorted(held))}, and no {product}; change -pol."
            )


def shift_of(line: WscleanLine) -> PhaseCentre:
    """Return the J2000 direction of -shift."""
    words = line["shift_ra"], line["shift_dec"]
    try:
        return PhaseCentre(*np.radians(DIRECTION.read(words)).tolist())
    except ValueError:
        raise OptionError(
            f"-shift cannot be {' '.join(words)!r}; write it as in 12h30m49.4s +12d23m28s."
        ) from None


def image_centre(line: WscleanLine, first: MeasurementSet) -> PhaseCentre:
    """Return that of the first -field or of -shift, in the first Measurement Set's frame."""
    present = [group.field for group in first.groups]
    field = next((each for each in line["fields"] if each in present), min(present, default=0))
    centre = first.phase_centre(field)
    if line["shift_ra"] is None:
        return centre
    target = shift_of(line)
    if centre.frame in ("J2000", "ICRS"):
        return PhaseCentre(target.ra, target.dec, centre.frame)
    # It is a place in WSClean's image, whose centre alone is converted to J2000.
    theirs = in_j2000(centre, float(first.timesteps[0]))
    cosines = sky_axes(theirs, "J2000")[:2] @ sky_axes(target, "J2000")[2]
    ra, dec, _ = sky_coordinates(cosines[None], centre)
    return PhaseCentre(float(ra[0]), float(dec[0]), centre.frame)


def given_beam(line: WscleanLine) -> tuple[float, float, float] | None:
    """Return the FWHMs in arcseconds and the angle in degrees of any -beam-shape or -beam-size."""
    if not line["major"]:
        return None
    minor, major = sorted([line["major"], line["minor"]])
    return major, minor, line["angle"] + 90 * (line["minor"] > line["major"])


def _command(line: WscleanLine) -> str:
    """Return the subcommand, having refused what none of them does."""
    if line["predicts"]:
        return "predict"
    if not line["nx"]:
        raise OptionError("-size is missing; give the image's width and height in pixels.")
    if line["makes_only_psf"] or not line["niter"]:
        if line["continues"]:
            raise OptionError(
                "pfb-wsclean lacks -continue with -niter 0; raise -niter, or run pfb-faceted"
                " restore."
            )
        return "dirty"
    if not (line["fits_beam"] or line["major"]):
        raise OptionError("pfb-wsclean lacks -no-fit-beam by itself; add -beam-size.")
    if line["subtracts_model"] and line["mgain"] < 1:
        raise OptionError(
            "pfb-wsclean lacks -subtract-model with major cycles, in which WSClean brings that"
            " model back; leave out -mgain, or give -continue."
        )
    return "hypersara" if line["joins_channels"] or line["nband"] == 1 else "sara"


def _rows(line: WscleanLine, measurement_sets: Sequence[MeasurementSet]) -> dict[str, Any]:
    values: dict[str, Any] = {"fields": line["fields"]}
    if "all" in line["fields"]:
        values["fields"] = sorted({group.field for ms in measurement_sets for group in ms.groups})
    if line["shortest_metres"] or line["longest_metres"]:
        ends = line["shortest_metres"] or 0, line["longest_metres"] or _FAR
        values["antennas"] = "~".join(f"{end:.3f}m" for end in ends)
    if line["end_timestep"] or line["parity"] is not None or (line["intervals_out"] or 1) > 1:
        first = line["first_timestep"] or 0
        # WSClean shares out the first set's timesteps, and takes no later ones of the others.
        counted = measurement_sets if line["parity"] is not None else measurement_sets[:1]
        end = line["end_timestep"] or max(len(ms.timesteps) for ms in counted)
        if (line["intervals_out"] or 1) > 1 and line["parity"] is not None:
            raise OptionError(
                "pfb-wsclean lacks -intervals-out of even or odd timesteps; give each -interval."
            )
        steps = np.arange(first, min(end, first + 2**24))
        if line["parity"] is not None:
            steps = steps[steps % 2 == line["parity"]]
        if not len(steps):
            raise OptionError(
                "-interval selects no timestep; give the first, and one past the last."
            )
        values["timesteps"] = ranges_text(steps)
    return values


def _windows(
    line: WscleanLine, ms: MeasurementSet, chosen_fields: Sequence[int] | None = None
) -> list[SpectralWindow]:
    """Return those of -spws that hold rows: of some fields, or of any."""
    groups = (e for e in ms.groups if chosen_fields is None or e.field in chosen_fields)
    windows = map(ms.window, {group.description for group in groups})
    return [window for window in windows if not line["spws"] or window.index in line["spws"]]


def _channels(
    line: WscleanLine,
    measurement_sets: Sequence[MeasurementSet],
    chosen_fields: Sequence[int] | None = None,
) -> Float64Array:
    """Return the distinct frequencies of `_windows` in ascending order, in Hz."""
    windows = (window for ms in measurement_sets for window in _windows(line, ms, chosen_fields))
    return np.unique(np.concatenate([np.zeros(0), *(window.frequency for window in windows)]))


def _uneven_edges(
    line: WscleanLine, measurement_sets: Sequence[MeasurementSet], chosen_fields: Sequence[int]
) -> tuple[float, ...]:
    """Return `band_edges`, unless an equal share of the selected channels gives those bands."""
    count = len(_channels(line, measurement_sets))
    is_plain = not (line["end_channel"] or line["divisions"] or line["divides_at_gaps"])
    if not count or (is_plain and len(_channels(line, measurement_sets, chosen_fields)) == count):
        return ()
    return band_edges(line, measurement_sets)


def band_edges(line: WscleanLine, measurement_sets: Sequence[MeasurementSet]) -> tuple[float, ...]:
    """Return the limits of the bands, in Hz.

    WSClean counts along the sorted channels of all its spectral windows, whatever their fields.
    """
    frequency = _channels(line, measurement_sets)
    first = line["first_channel"] or 0
    end = line["end_channel"] or len(frequency)
    if not first < end <= len(frequency):
        raise OptionError(
            f"-channel-range cannot be {first} {end}; give the first and one past the last of the"
            f" {len(frequency)} channels."
        )
    starts = first + _band_starts(line, frequency[first:end])
    between = np.r_[frequency[0] - 1, (frequency[1:] + frequency[:-1]) / 2, frequency[-1] + 1]
    return tuple(between[[*starts, end]].tolist())


def _band_starts(line: WscleanLine, frequency: Float64Array) -> IndexArray:
    """Return each band's first channel: the bands are shared between the divisions, then cut."""
    cuts = [0, *frequency.searchsorted(sorted(line["divisions"] or ())), len(frequency)]
    counts = np.diff(np.arange(len(cuts)) * line["nband"] // (len(cuts) - 1))
    starts: list[int] = []
    for (first, end), count in zip(pairwise(cuts), counts.tolist(), strict=True):
        if not 0 < count <= end - first:
            raise OptionError(
                f"{count} bands cannot share {end - first} channels; change -channels-out or"
                " -channel-division-frequencies."
            )
        own = np.arange(count) * (end - first) // count
        if line["divides_at_gaps"]:
            widest = np.argsort(np.diff(frequency[first:end]), kind="stable")[::-1]
            own = np.r_[0, np.sort(widest[: count - 1]) + 1]
        starts += (first + own).tolist()
    return np.array(starts)


def _imaging(line: WscleanLine, first: MeasurementSet) -> dict[str, Any]:
    values: dict[str, Any] = {"like_wsclean": True, "spectral_frame": "none", "overwrite": True}
    column = line["data_column"]
    column = column or ("CORRECTED_DATA" if "CORRECTED_DATA" in first.columns else "DATA")
    values["data_column"] = column + f"-{line['model_column']}" * bool(line["subtracts_model"])
    if not (line["updates_model"] and line["mgain"] < 1):
        values["model_column"] = None
    if line["continues"]:
        values["initial_model"] = line["output_filename"]
    values["restoring_beam"] = given_beam(line)
    if line["shift_ra"] is not None:
        centre = image_centre(line, first)
        values["phase_centre"] = np.degrees([centre.ra, centre.dec]).tolist()
    if line["stops_negative"]:
        values["positivity"] = "on"
    values["max_memory"] = line["max_memory"] or None
    if (line["memory_percentage"] or 100) < 100:
        share = machine.memory() * line["memory_percentage"] / 100 / 1e9
        values["max_memory"] = round(min(share, line["max_memory"] or share), 3)
    return values


def _spectra(line: WscleanLine) -> dict[str, Any]:
    """A single band has no spectrum to fit, and no bands are averaged without a fit."""
    if line["spectral_terms"] and line["nband"] > 1:
        return {"spectral_groups": line["spectral_groups"] or None}
    return dict.fromkeys(("spectral_terms", "log_spectra", "spectral_groups"))


def _counted_products(line: WscleanLine, *, has_mf_weighting: bool) -> tuple[str, ...]:
    """Return the polarisations whose weights WSClean sums on the grid that serves them all."""
    products: tuple[str, ...] = line["pol"]
    reorders = line["reorders"]
    if reorders is None:
        reorders = line["nband"] > 1 or len(products) > 3 or line["mgain"] != 1
    if len(products) > 1 and has_mf_weighting and reorders:
        return products[:1] if line["joins_pol"] or line["linked_pol"] else products
    return products[:1] if len(passes_of(products)) > 1 or "XY" in products else ()


def _weights(line: WscleanLine) -> dict[str, Any]:
    is_joined = bool(line["joins_channels"])
    values: dict[str, Any] = {
        "taper": line["taper"] or None,
        "mf_weighting": is_joined if line["mf_weighting"] is None else line["mf_weighting"],
    }
    values["weights_of"] = _counted_products(line, has_mf_weighting=values["mf_weighting"])
    if line["shortest"] or line["longest"]:
        values["uv_range"] = line["shortest"] or 0, line["longest"] or _FAR
    if line["outer_tukey"] and not line["longest"]:
        raise OptionError("-taper-tukey ends at the longest baseline; add -maxuv-l.")
    if line["inner_tukey"] or line["outer_tukey"]:
        values["tukey_tapers"] = line["inner_tukey"] or 0, line["outer_tukey"] or 0
    if (line["rank_level"], line["rank_size"]) != (3, 16):
        values["rank_filter"] = line["rank_level"], line["rank_size"]
    if line["padding"] < 1 or not line["super_weight"]:
        raise OptionError("-padding is under 1 or -super-weight is 0; raise it.")
    if (line["padding"], line["super_weight"]) != (1.2, 1):
        sides = line["nx"], line["ny"]
        factors = line["padding"], line["super_weight"]
        values["weighting_grid"] = [weighting_side(side, *factors) for side in sides]
    return values
