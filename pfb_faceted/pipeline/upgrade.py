"""The checkpoints of earlier releases, which had formats 1 and 4. No other code knows of them."""

import logging
import re
from collections.abc import Iterable
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from pfb_faceted.core.errors import InputError
from pfb_faceted.core.geometry import Box, Float32Array
from pfb_faceted.core.state import StateSlice
from pfb_faceted.io.files.checkpoint import Checkpoints, Manifest, Stored, reading
from pfb_faceted.pipeline.fit import Beginning, Held
from pfb_faceted.planning.data_sources import names_a_store
from pfb_faceted.planning.line_runs import runs_of
from pfb_faceted.settings import Deconvolving
from pfb_faceted.sky.components import SHAPE_PARAMETERS, Components
from pfb_faceted.solvers.problem import Problem

log = logging.getLogger(__name__)

_FIELDS = {
    "level": "image_noise",
    "distance": "initial_model_error",
    "error_level": "calibration_noise_factor",
    "power": "round_chi2",
}
_ARRAYS = {
    "price/0": "l1_weight",
    "prior_pull": "prior_gradient",
    "pull": "adjoint_sum",
    "aimed": "predicted",
    "powers": "chi2",
    "track_factors": "baseline_scan_factors",
}
_renamed = partial(re.compile(rf"\b({'|'.join(_ARRAYS)})\b").sub, lambda found: _ARRAYS[found[0]])

Solving = TypeVar("Solving", bound=Deconvolving)


def upgraded_settings(settings: Solving) -> Solving:
    """Return the settings, with the defaults that the writer of any checkpoint had."""
    prefix = Path(settings.output_filename)
    names = Checkpoints(prefix).saved() if settings.resume and prefix.name else []
    if not (number := next(filter(str.isdecimal, names), None)):
        return settings
    manifest = Checkpoints(prefix).load(number).manifest
    former = _of_format_1(settings) if manifest.get("first_format", 1) < 4 else {}
    if settings.ms and not names_a_store(settings):
        former |= dict.fromkeys(("nx", "ny", "cell_size"))
        former |= {} if settings.band_edges or settings.channels_per_band else {"nband": None}
    changes = {
        each.name: manifest["settings"].get(each.name, former[each.name])
        for each in fields(settings)
        if each.name in former and getattr(settings, each.name) == each.default
    }
    return replace(settings, **changes)


def _of_format_1(settings: Deconvolving) -> Manifest:
    """Return what its writer did, in the options that came later."""
    former = {"positivity": "on", "whole_cube": True}
    return former | (
        {"spectral_frame": "none"} if settings.ms and not names_a_store(settings) else {}
    )


def upgrade(
    number: str, stored: Stored, settings: Deconvolving, mask: str | None
) -> dict[str, Stored]:
    """Return a solve as today's format has it, under its name. Its files stay as they are.

    Args:
        number: the name that it was saved under.
        mask: the present one's entry in a manifest's settings.
    """
    old = stored.manifest
    if old["format_version"] not in (1, 4):
        raise InputError(
            f"{stored.folder} has format {old['format_version']}, which no release wrote; start"
            " afresh with --overwrite and without --resume."
        )
    with reading(stored.folder):
        then = _of_format_1(settings) | old["settings"]
        state = {_FIELDS.get(name, name): value for name, value in old["place"].items()}
        if "calibration_noise_factor" in state:
            state["prior_unit"] = state["image_noise"] * state["calibration_noise_factor"]
        manifest = old | {"settings": then, "state": state}
        if state.get("peaks") and not state["finished"] and then["command"] != "muffin":
            rows = _points(stored)
            state |= {"components": rows, "best_components": rows, "has_first_model": True}
        if then["mask"] and mask:
            # Regions and cubes were read otherwise, so the same file may now give other pixels.
            manifest["has_other_mask"] = then["mask"].split()[-1] != mask.split()[-1]
            then["mask"] = mask
        return {_name(int(number), then): replace(stored, manifest=manifest, renamed=_renamed)}


def _name(number: int, then: Manifest) -> str:
    if then["command"] != "muffin":
        pol = then.get("pol", "I")
        groups = ["I", *filter(None, [pol.strip("IV"), "V" * ("V" in pol)])]
        group, subcube = divmod(number, then["subcubes"])
        return f"{groups[group]}/{subcube}"
    if then["whole_cube"] or then["solver"] != "primal-dual":
        return "cube"
    if number < 5:
        return {0: "continuum", 1: "continuum/again", 4: "tuning"}[number]
    runs = len(runs_of(then["nband"], then["nx"] * then["ny"]))
    return f"line/{number - 5}" if number < 5 + runs else f"turn/{number - 5 - runs}"


def _points(stored: Stored) -> list[list[float]]:
    """Return the points of format 1 as rows of components, each with flux in its own band alone."""
    nband = len(stored.manifest["data"])
    rows = []
    for band in range(nband):
        if (name := f"data/{band}/points") in stored.shapes:
            points = stored.array(name, float)
            fluxes, positions = np.hsplit(points[points[:, 0] > 0], [1])
            rows += Components.points(positions, fluxes * np.eye(nband)[band]).rows()
    return rows


def can_continue(stored: Stored, held: Held, data: list[Manifest]) -> bool:
    """Tell whether this rank has the very data, blocks and mask of a solve that was upgraded.

    Args:
        data: today's entry in a manifest.
    """
    lengths: dict[str, int] = {}
    for index, band in held.bands.items() if isinstance(held, Problem) else ():
        at = held.partition.own_bands[index]
        by_block = f"data/{at}/block_factors", f"data/{at}/bounds", f"result/{at}/report"
        lengths |= dict.fromkeys(by_block, len(band.blocks))
        lengths[f"data/{at}/baseline_scan_factors"] = len(band.baseline_scans)
    is_alike = all(stored.shapes.get(name, (n,))[0] == n for name, n in lengths.items())
    return (
        is_alike and stored.manifest["data"] == data and not stored.manifest.get("has_other_mask")
    )


def carried_over(stored: Stored, held: Held) -> Beginning:
    """Return the beginning of a new solve, from a stored one's model, components and gains."""
    old = stored.manifest["state"]
    scale = stored.manifest["unit"] / held.unit
    state = {name: old[name] for name in ("signed", "regions") if name in old}
    # Q, U and V take their components from I.
    if isinstance(held, Problem) and "awake" not in old:
        inside = _within_mask(old.get("components", []), held)
        state |= {
            "components": _scaled(inside, scale),
            "outside": _scaled(old.get("outside", []), scale),
        }
    if "gains/directions" in stored.shapes:
        state["stage"] = int(stored.array("gains/directions", float).any())

    def fill(state_slices: Iterable[StateSlice]) -> None:
        for each in state_slices:
            if each.name.startswith("gains/") and stored.shapes[each.name] == each.values.shape:
                stored.fill([each])
            elif each.name.startswith("gains/") and held.partition.comm.is_root:
                log.warning("The stored gains have other intervals, and are solved for anew.")
            elif re.fullmatch(r"region/\d+/model", each.name):
                each.values[...] = scale * stored.array(each.name, np.float32)

    return Beginning(state, fill, lambda plane: np.float32(scale) * _model(stored, held, plane))


def _model(stored: Stored, held: Held, plane: int) -> Float32Array:
    """Return a solve's (y, x) pixels in its own unit, whichever solver it had."""
    image = held.partition.image
    boxes = dict.fromkeys(
        (f"model/{plane}", f"plain/model/{plane}", f"result/{plane}/model"), image
    )
    for number, row in enumerate(stored.manifest["state"].get("patches", [])):
        boxes[f"patch/{number}/model/{plane}"] = Box(*row[:4])
    model = np.zeros(image.shape, np.float32)
    for name in boxes.keys() & stored.shapes:
        # MUFFIN's derivatives follow its values.
        box = boxes[name]
        box.view(model, image)[...] = stored.array(name, np.float32).reshape(-1, *box.shape)[0]
    return model


def _within_mask(rows: list[list[float]], problem: Problem) -> list[list[float]]:
    if not (rows and (mask := problem.start_and_mask.mask)):
        return rows
    pixels = np.rint([row[:2] for row in rows]).clip(0, np.subtract(problem.grid.shape, 1))
    at = tuple(pixels.astype(int).T)
    is_allowed = np.any([mask(band)[at] for band in problem.partition.assignment.bands], axis=0)
    return [row for row, is_kept in zip(rows, is_allowed, strict=True) if is_kept]


def _scaled(rows: list[list[float]], scale: float) -> list[Any]:
    return [row[:SHAPE_PARAMETERS] + [scale * e for e in row[SHAPE_PARAMETERS:]] for row in rows]
