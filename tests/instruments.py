"""A polarised sky of points, summed through full Jones matrices, without the product."""

from dataclasses import dataclass

import numpy as np
import zarr
from astropy.io import fits
from casacore import tables
from effects import BEAM, CENTRE, gaussian, offset_centre, write_dde
from observations import CELL, Fields, Rows, moved, tracks, write_set
from oracles import ARCSEC, LIGHT_SPEED, directions
from polarised_data import CIRCULAR, LINEAR, correlations_of

SIZE = 32
FREQUENCY = np.linspace(1e9, 1.15e9, 4)
ANTENNAS = 8
NOISE = 0.02
RECEPTOR_ANGLE = 0.7
# Rows and columns, and I, Q, U and V in Jy.
PLACES = np.array([[12, 9], [21, 22], [8, 20]])
FLUXES = np.array([[1.0, 0.2, -0.1, 0.05], [0.7, -0.1, 0.15, 0.0], [0.4, 0.0, 0.05, -0.04]])
# The directions of QuartiCal's gains, in arcsec east and north.
FACETS = np.array([[30.0, -10.0], [-25.0, 25.0]])
GAINS = (None, "constant", "polynomial", "scalar facets", "matrix facets")


@dataclass
class Instrument:
    """Writes a.ms, the gains `dde`, and the sky as sky.fits and sky.txt, in the working folder."""

    gains: str | None = None
    beam: bool = False
    mosaic: bool = False
    is_turned: bool = False
    is_linear: bool = False
    seed: int = 0

    def __post_init__(self):
        self.names = LINEAR if self.is_linear else CIRCULAR
        self.aims = [(20, 5), (-25, -5)] if self.mosaic else [(0, 0)]
        self.columns = tracks(ANTENNAS, 8)
        # Some baselines are stored from the higher antenna to the lower.
        swapped = self.columns["ANTENNA1"] == 2
        first, second = self.columns["ANTENNA1"], self.columns["ANTENNA2"]
        first[swapped], second[swapped] = second[swapped], first[swapped]
        self.columns["UVW"][swapped] *= -1
        # (band or direction, scan, antenna, 2, 2)
        shape = 2, 5, ANTENNAS, 2, 4
        self.errors = 0.1 * np.random.default_rng(self.seed).standard_normal(shape).view(complex)

    @property
    def options(self):
        """Those that describe it to any command."""
        words = ["--ms", "a.ms", *BEAM * self.beam, *["--parallactic"] * self.is_turned]
        words += ["--dde-table", "dde"] * bool(self.gains)
        for facet in FACETS if "facets" in str(self.gains) else ():
            words += ["--directions", ",".join(map(str, np.degrees(offset_centre(*facet))))]
        return words

    @property
    def grid(self):
        return "--nx", SIZE, "--cell-size", CELL, "--phase-centre", *np.degrees(CENTRE)

    def polynomials(self):
        """Return the (band, scan, antenna, 3) coefficients of 1, and l and m over 100 arcsec."""
        slope = self.gains == "polynomial"
        return [1, 0, 0] + self.errors.reshape(2, 5, ANTENNAS, 4)[..., :3] * [1, slope, slope]

    def facets(self):
        is_full = self.gains == "matrix facets"
        return np.eye(2) + (self.errors if is_full else self.errors[..., :1, :1] * np.eye(2))

    def jones(self, antennas, channel, arcsec):
        """Return the (row, 2, 2) matrices of some antennas towards (2,) arcsec east and north."""
        at = self.columns["SCAN_NUMBER"], antennas
        gains = np.eye(2)
        if self.gains in ("constant", "polynomial"):
            scalars = self.polynomials()[channel // 2][at] @ [1, *arcsec / 100]
            gains = scalars[:, None, None] * gains
        elif self.gains:
            gains = self.facets()[np.hypot(*(FACETS - arcsec).T).argmin()][at]
        angle = RECEPTOR_ANGLE * self.is_turned
        if self.is_linear:
            return gains @ [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
        return gains @ np.diag(np.exp([-1j * angle, 1j * angle]))

    def signal(self, aim, pol):
        """Return the (row, channel, correlation) Jy of one pointing, about CENTRE."""
        values = np.zeros((len(self.columns["UVW"]), len(FREQUENCY), 2, 2), complex)
        lmn = directions(*PLACES.T, (SIZE, SIZE), CELL * ARCSEC)
        for direction, fluxes in zip(lmn, FLUXES, strict=True):
            stokes = {name: flux * (name in pol) for name, flux in zip("IQUV", fluxes, strict=True)}
            coherency = correlations_of(stokes, self.names).reshape(2, 2)
            arcsec = direction[:2] / ARCSEC
            for channel, hertz in enumerate(FREQUENCY):
                first, second = (
                    self.jones(self.columns[f"ANTENNA{n}"], channel, arcsec) for n in (1, 2)
                )
                wave = np.exp(2j * np.pi * hertz / LIGHT_SPEED * self.columns["UVW"] @ direction)
                wave *= gaussian(np.hypot(*(arcsec - aim)) * ARCSEC, hertz) if self.beam else 1
                values[:, channel] += wave[:, None, None] * (first @ coherency @ second.conj().mT)
        return values.reshape(*values.shape[:2], 4)

    def rows(self, pol="IQUV"):
        """Return the noiseless rows of all pointings, each phased to its own."""
        pieces = []
        for field, aim in enumerate(self.aims):
            more = {"DATA": self.signal(aim, pol), "FIELD_ID": self.columns["FIELD_ID"] + field}
            pieces.append(moved(Rows(FREQUENCY, self.columns | more), CENTRE, offset_centre(*aim)))
        columns = {name: np.concatenate([e[name] for e in pieces]) for name in pieces[0].columns}
        columns["FLAG"] = np.zeros(columns["DATA"].shape, bool)
        columns["WEIGHT"] = np.full(columns["DATA"].shape[::2], NOISE**-2.0)
        return Rows(FREQUENCY, columns, self.names, FREQUENCY[1] - FREQUENCY[0])

    def write(self, rows=None):
        rows = rows or self.rows()
        noise = np.random.default_rng(1).standard_normal((*rows["DATA"].shape[:2], 8)).view(complex)
        fields = Fields([f"p{aim}" for aim in self.aims], [offset_centre(*e) for e in self.aims])
        write_set("a.ms", rows.change(DATA=rows["DATA"] + NOISE * noise), fields=fields)
        _write_antennas()
        _write_sky()
        if self.gains in ("constant", "polynomial"):
            table = self.polynomials()
            root = zarr.open_group(str(write_dde("dde", table[0], self.columns)))
            root["frequency"] = FREQUENCY.reshape(2, 2).mean(axis=1)
            root.attrs["degree"] = degree = int(self.gains == "polynomial")
            root["set0/gains"] = table[:, 1:, :, : 1 + 2 * degree]
            root["set0/antenna"] = _NAMES
        elif self.gains:
            group = zarr.open_group("dde/G_0", "w")
            gains = self.facets()[:, 1:].transpose(1, 2, 0, 3, 4).reshape(4, 1, ANTENNAS, 2, 4)
            times = self.columns["TIME"].reshape(4, -1).mean(axis=1)
            group.update(gains=gains, gain_flags=np.zeros(gains.shape[:-1], "i1"), antenna=_NAMES)
            group.update(gain_time=times, gain_freq=[FREQUENCY.mean()], correlation=self.names)
        return self


_NAMES = np.array([f"a{number}" for number in range(ANTENNAS)])


def _write_antennas():
    """The mounts are equatorial, so the feeds are turned by RECEPTOR_ANGLE alone."""
    with tables.table("a.ms/ANTENNA", readonly=False, ack=False) as table:
        table.addrows(ANTENNAS - 1)
        table.putcol("NAME", _NAMES.tolist())
        table.putcol("MOUNT", ["EQUATORIAL"] * ANTENNAS)
        table.putcol("POSITION", np.tile([6.378e6, 0, 0], (ANTENNAS, 1)))
    with tables.table("a.ms/FEED", readonly=False, ack=False) as table:
        table.addrows(ANTENNAS)
        table.putcol("ANTENNA_ID", np.arange(ANTENNAS))
        table.putcol("RECEPTOR_ANGLE", np.full((ANTENNAS, 2), RECEPTOR_ANGLE))


def _write_sky():
    cube = np.zeros((4, len(FREQUENCY), SIZE, SIZE), "f4")
    cube[:, :, *PLACES.T] = FLUXES.T[:, None]
    header = fits.Header({"BUNIT": "Jy/pixel"})
    axes = [
        ("RA---SIN", np.degrees(CENTRE[0]), -CELL / 3600, SIZE // 2 + 1),
        ("DEC--SIN", np.degrees(CENTRE[1]), CELL / 3600, SIZE // 2 + 1),
        ("FREQ", FREQUENCY[0], FREQUENCY[1] - FREQUENCY[0], 1),
        ("STOKES", 1, 1, 1),
    ]
    for number, values in enumerate(axes, 1):
        for key, value in zip(("CTYPE", "CRVAL", "CDELT", "CRPIX"), values, strict=True):
            header[f"{key}{number}"] = value
    fits.writeto("sky.fits", cube, header)
    lines = ["Format = Name, Type, Ra, Dec, I, Q, U, V"]
    for number, ((row, column), fluxes) in enumerate(zip(PLACES, FLUXES, strict=True)):
        place = np.degrees(offset_centre((SIZE // 2 - column) * CELL, (row - SIZE // 2) * CELL))
        cells = f"s{number}", "POINT", *(f"{each:.12f}deg" for each in place), *map(str, fluxes)
        lines.append(",".join(cells))
    with open("sky.txt", "w") as file:
        file.write("\n".join(lines) + "\n")


def error_of(column, wanted):
    """Return a column's greatest difference from some values, over the greatest of those."""
    with tables.table("a.ms", ack=False) as table:
        return np.abs(table.getcol(column) - wanted).max() / np.abs(wanted).max()
