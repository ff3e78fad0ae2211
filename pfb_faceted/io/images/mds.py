"""pfb-imaging's model: coefficients for each pixel with flux, and a formula in frequency."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from pfb_faceted.core.geometry import Float32Array, ImageGrid, PhaseCentre
from pfb_faceted.io.files.zarr_stores import open_group, reading
from pfb_faceted.io.images.fits_header import ImageCoordinates
from pfb_faceted.io.images.fits_reader import Plane
from pfb_faceted.io.images.mds_formulas import evaluate

_REMEDY = "give a .mds that pfb-imaging wrote"
# With these, its image is the transposed FITS plane.
_ORIENTATION = {"flip_u": False, "flip_v": True, "flip_w": False, "center_x": 0.0, "center_y": 0.0}


@dataclass(frozen=True)
class _RenderedPlane(Plane):
    """The model at one of its own frequencies, averaged over its times."""

    def read(self) -> Float32Array:
        with reading(self.path, _REMEDY):
            store = open_group(Path(self.path))
            plane = np.zeros(self.shape, np.float32)
            names = dict(zip(map(str, store["params"]), store["coefficients"][:], strict=True))
            names["f"] = evaluate(store.attrs["fexpr"], {"f": self.frequency})
            times = [evaluate(store.attrs["texpr"], {"t": time}) for time in store["times"][:]]
            values = [evaluate(store.attrs["parametrisation"], names | {"t": t}) for t in times]
            plane[store["location_y"][:], store["location_x"][:]] = np.mean(values, axis=0)
            return plane


def read_mds(path: str) -> list[Plane]:
    """Return a plane in Jy/pixel for each of the model's frequencies, in ascending order."""
    with reading(path, _REMEDY):
        store = open_group(Path(path))
        facts = store.attrs
        frequencies = np.sort(store["freqs"][:]).tolist()
        is_usual = all(facts.get(key, value) == value for key, value in _ORIENTATION.items())
        if not is_usual or facts["cell_rad_x"] != facts["cell_rad_y"] or facts["stokes"] != "I":
            raise ValueError("it is no Stokes I on square pixels about the phase centre")
        grid = ImageGrid(facts["npix_y"], facts["npix_x"], facts["cell_rad_x"])
        coordinates = ImageCoordinates(grid, PhaseCentre(facts["ra"], facts["dec"]), None, 0.0)
        width = float(np.min(np.diff(frequencies), initial=frequencies[0]))
        return [
            _RenderedPlane(
                path, 0, (), coordinates.header("Jy/pixel", each, width), each, width, None
            )
            for each in frequencies
        ]


def write_mds(path: Path, coordinates: ImageCoordinates, planes: Sequence[Plane]) -> None:
    """Write the planes of a model cube as the coefficients of a step function of frequency."""
    grid = coordinates.grid
    is_used = np.zeros(grid.shape, bool)
    for plane in planes:
        is_used |= plane.read() != 0
    rows, columns = np.nonzero(is_used)
    names = [f"c{band}" for band in range(len(planes))]
    store = open_group(path, "w")

    def add(name: str, axes: list[str], **options: Any) -> Any:
        array = store.create_dataset(name, fill_value=None, **options)
        array.attrs["_ARRAY_DIMENSIONS"] = axes
        return array

    add("location_x", ["x"], data=columns)
    add("location_y", ["y"], data=rows)
    add("params", ["par"], data=np.array(names))
    add("times", ["t"], data=np.array([coordinates.start]))
    add("freqs", ["f"], data=np.array([plane.frequency for plane in planes]))
    shapes = {"shape": (len(planes), len(rows)), "chunks": (1, max(len(rows), 1))}
    coefficients = add("coefficients", ["par", "comps"], dtype=float, **shapes)
    coefficients.attrs["coordinates"] = "params"
    for band, plane in enumerate(planes):
        coefficients[band] = plane.read()[rows, columns]
    limits = [f"f < {above.lowest!r}" for _, above in pairwise(planes)] + ["True"]
    pieces = ", ".join(f"({name}, {limit})" for name, limit in zip(names, limits, strict=True))
    store.attrs.update(
        _ORIENTATION,
        spec="genesis",
        stokes="I",
        coordinates="freqs location_x location_y times",
        ra=coordinates.centre.ra,
        dec=coordinates.centre.dec,
        npix_x=grid.nx,
        npix_y=grid.ny,
        cell_rad_x=grid.cell,
        cell_rad_y=grid.cell,
        texpr="t",
        fexpr="f",
        parametrisation=f"Piecewise({pieces})",
    )
    zarr.consolidate_metadata(store.store)
