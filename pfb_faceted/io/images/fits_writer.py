"""Writing FITS images, and cubes plane by plane."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from astropy.io import fits

from pfb_faceted.core.geometry import ARCSEC, Bands, Float32Array
from pfb_faceted.io.images.fits_header import ImageCoordinates, add_beam
from pfb_faceted.operators.restoration.restoring_beam import RestoringBeam

_BLOCK = 2880
# The largest page of memory that a client of NFS may have.
_PAGE = 2**16


def write_plane(path: Path, plane: Float32Array, header: fits.Header) -> None:
    """Write (…, y, x) values under a header from `ImageCoordinates`, quicker than astropy does."""
    values = np.ascontiguousarray(plane, ">f4")
    with path.open("wb") as file:
        file.write(header.tostring().encode("ascii"))
        file.write(values.data)
        file.write(bytes(-values.nbytes % _BLOCK))


def table_of(columns: Sequence[fits.Column], name: str) -> fits.BinTableHDU:
    """Do `BinTableHDU.from_columns`, without the seventh of a second that its imports take."""
    table = fits.BinTableHDU(name=name)
    table.data = fits.FITS_rec.from_columns(list(columns))
    return table


class CubeFile:
    """A cube that is never whole in memory. Its planes may be written in any order, by any rank.

    The FREQ axis is the straight line through the first and last band, and a FREQUENCIES table
    has the true values. A cube in Jy/beam also gets CASA's BEAMS table.

    A client of NFS writes whole pages back, and would undo another's part of one. So `write` keeps
    back what shares a page with another plane, and the ranks call `write_ends` in turn.
    """

    def __init__(
        self,
        path: Path,
        coordinates: ImageCoordinates,
        bands: Bands,
        unit: str,
        *,
        has_beams: bool = True,
    ) -> None:
        self.path = path
        self.bands = bands
        self.header = coordinates.header(unit, bands.centre[0], bands.step, len(bands))
        if unit == "Jy/beam" and has_beams:
            # Room for the beam, which is known last.
            self.header["CASAMBM"] = True
            add_beam(self.header, RestoringBeam(0, 0, 0))
        self._start = len(self.header.tostring())
        self._plane_bytes = 4 * coordinates.grid.ny * coordinates.grid.nx
        self._ends: list[tuple[int, bytes]] = []

    def create(self) -> None:
        """Create the file at its full size, rounded up to whole FITS blocks."""
        data_bytes = self._plane_bytes * len(self.bands)
        blocks = (data_bytes + _BLOCK - 1) // _BLOCK
        with self.path.open("wb") as file:
            file.truncate(self._start + blocks * _BLOCK)

    def write(self, band: int, plane: Float32Array) -> None:
        """Write one band's (y, x) plane, in the cube's unit."""
        values = np.ascontiguousarray(plane, ">f4").reshape(-1).view(np.uint8).data
        start = self._start + band * self._plane_bytes
        first = min(-start % _PAGE, len(values))
        last = max(len(values) - (start + len(values)) % _PAGE, first)
        self._ends += [(start, bytes(values[:first])), (start + last, bytes(values[last:]))]
        with self.path.open("r+b") as file:
            file.seek(start + first)
            file.write(values[first:last])

    def write_ends(self, within: range | None = None) -> None:
        """Write what `write` has kept back, while no other rank has the file open.

        Args:
            within: bands that are all this rank's. Only the pages that lie wholly within them are
                then written, and other ranks may be writing too.
        """
        ends = self._ends
        self._ends = []
        if within:
            first = -(-(self._start + within.start * self._plane_bytes) // _PAGE)
            pages = range(first, (self._start + within.stop * self._plane_bytes) // _PAGE)
            self._ends = [end for end in ends if end[1] and end[0] // _PAGE not in pages]
            ends = [end for end in ends if end[0] // _PAGE in pages]
        with self.path.open("r+b") as file:
            for start, values in ends:
                file.seek(start)
                file.write(values)

    def finish(
        self,
        beams: Sequence[RestoringBeam] = (),
        overall: RestoringBeam | None = None,
        weights: Sequence[float] = (),
    ) -> None:
        """Write the header and the tables.

        Args:
            beams, overall: for a cube in Jy/beam: each band's if they differ, and the header's.
            weights: the (band,) sums of the natural weights.
        """
        self.write_ends()
        columns = [
            fits.Column("CHAN", "1J", array=np.arange(len(self.bands))),
            fits.Column("FREQ", "1D", "Hz", array=self.bands.centre),
            fits.Column("WIDTH", "1D", "Hz", array=self.bands.width),
            fits.Column("LOWEST", "1D", "Hz", array=self.bands.lowest_channel),
        ]
        if any(weights):
            columns.append(fits.Column("WEIGHT", "1D", array=np.array(weights)))
        tables = []
        if self.header["CTYPE3"] == "FREQ":
            tables.append(table_of(columns, "FREQUENCIES"))
        if overall and "CASAMBM" in self.header:
            add_beam(self.header, overall)
            tables.insert(0, _beam_table(beams or [overall] * len(self.bands)))
        with self.path.open("r+b") as file:
            file.write(self.header.tostring().encode("ascii"))
        with fits.open(self.path, "append") as units:
            for table in tables:
                units.append(table)


def _beam_table(beams: Sequence[RestoringBeam]) -> fits.BinTableHDU:
    columns = [
        fits.Column("BMAJ", "1E", "arcsec", array=[beam.major / ARCSEC for beam in beams]),
        fits.Column("BMIN", "1E", "arcsec", array=[beam.minor / ARCSEC for beam in beams]),
        fits.Column("BPA", "1E", "deg", array=[np.degrees(beam.angle) for beam in beams]),
        fits.Column("CHAN", "1J", array=np.arange(len(beams))),
        fits.Column("POL", "1J", array=np.zeros(len(beams))),
    ]
    table = table_of(columns, "BEAMS")
    table.header.update(EXTVER=1, NCHAN=len(beams), NPOL=1)
    return table
