"""The store that `reduce` writes: a manifest, and a table of cells for each band.

docs/formats.md gives the format.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from pfb_faceted.core.communicator import Communicator
from pfb_faceted.core.errors import InputError, check_format
from pfb_faceted.core.geometry import Bands, ImageGrid, PhaseCentre, split_evenly
from pfb_faceted.core.visibilities import Visibilities
from pfb_faceted.io.files.staging import MANIFEST, sync
from pfb_faceted.io.images.fits_header import ImageCoordinates
from pfb_faceted.operators.measurement.reduction import CELL, Cells, visibilities_from

FORMAT = "pfb-faceted reduced data"
FORMAT_VERSION = 1


def write_cells(folder: Path, band: int, cells: Cells) -> None:
    """Save one band's (cell,) records, and flush them to disk."""
    path = _cells_path(folder, band)
    np.save(path, cells)
    sync(path)


def write_manifest(folder: Path, coordinates: ImageCoordinates, facts: dict[str, Any]) -> None:
    """Save the format, the image's coordinates and `facts` as JSON, and flush it to disk."""
    frame = asdict(coordinates)
    # Each run that images the store chooses these for itself.
    del frame["history"], frame["has_signed_ra"]
    manifest = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "frame": frame,
    } | facts
    (folder / MANIFEST).write_text(json.dumps(manifest, indent=2) + "\n")
    sync(folder / MANIFEST)


def _cells_path(folder: Path, band: int) -> Path:
    return folder / f"{band:04}.npy"


class ReducedStore:
    """A store that is only ever read.

    Attributes:
        counts: (band,) numbers of cells.
        blocks: the manifest's entry for each block's key, in any band that has it.
    """

    def __init__(self, path: str) -> None:
        self.folder = Path(path)
        with self._reading():
            manifest = json.loads((self.folder / MANIFEST).read_text())
            self.manifest = manifest
            if manifest["format"] != FORMAT:
                raise ValueError("its manifest is of another kind")
            check_format(path, manifest["format_version"], FORMAT_VERSION)
            coordinates = manifest["frame"]
            bands = manifest["bands"]
            parts = {
                "grid": ImageGrid(**coordinates["grid"]),
                "centre": PhaseCentre(**coordinates["centre"]),
            }
            self.coordinates = ImageCoordinates(**coordinates | parts)
            axis = [[band[key] for band in bands] for key in ("frequency", "width", "lowest")]
            self.bands = Bands(*np.array(axis, float))
            self.counts = np.array([band["cells"] for band in bands], np.intp)
            self.blocks = {block["key"]: block for band in bands for block in band["blocks"]}

    def read(self, band: int, band_comm: Communicator) -> Visibilities:
        """Return this rank's contiguous share of a band's reduced visibilities."""
        with self._reading():
            cells = np.load(_cells_path(self.folder, band), mmap_mode="r")
            if cells.dtype != CELL or cells.shape != (self.counts[band],):
                raise ValueError(f"the cells of band {band} do not match its manifest")
            keys = ("key", "samples", "variance", "freedom")
            blocks = self.manifest["bands"][band]["blocks"]
            facts = [[block[key] for key in keys] for block in blocks]
            first, last = split_evenly(len(cells), band_comm.size)[band_comm.rank]
            own = np.array(cells[first:last])
            return visibilities_from(
                self.coordinates.grid, own, np.reshape(facts, (-1, 4)), first, band_comm
            )

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError, LookupError, TypeError, EOFError) as error:
            raise InputError(
                f"{self.folder} cannot be read ({error}); copy it again, or run reduce anew."
            ) from error
