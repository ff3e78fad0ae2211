"""Small Measurement Sets of any form, made without the product."""

from dataclasses import dataclass, field, replace

import numpy as np
from casacore import tables
from oracles import ARCSEC, LIGHT_SPEED, directions, predict

CODES = {"I": 1, "RR": 5, "RL": 6, "LR": 7, "LL": 8, "XX": 9, "XY": 10, "YX": 11, "YY": 12}
SIZE, CELL = 48, 4.0
GRID = ("--nx", SIZE, "--cell-size", CELL)
FREQUENCY = np.linspace(1e9, 1.5e9, 6)


@dataclass
class Rows:
    """The rows of one window. Columns are by name; a missing WEIGHT_SPECTRUM has no cells."""

    frequency: np.ndarray
    columns: dict
    correlations: tuple = ("RR", "LL")
    width: float = 1e8

    def __getitem__(self, name):
        return self.columns[name]

    def change(self, **columns):
        return replace(self, columns=self.columns | columns)

    def take(self, rows=slice(None), channels=slice(None)):
        columns = {
            name: values[rows][:, channels] if values.ndim == 3 else values[rows]
            for name, values in self.columns.items()
        }
        return replace(self, frequency=self.frequency[channels], columns=columns)


@dataclass
class Fields:
    names: list = field(default_factory=lambda: ["target"])
    centres: list = field(default_factory=lambda: [(1.0, 0.6)])
    frame: str = "J2000"


def sky(size=SIZE):
    """Return two blobs and a point, in Jy/pixel at 1 GHz."""
    y, x = np.indices((size, size)) * SIZE / size
    image = np.exp(-((x - 19) ** 2 + (y - 27) ** 2) / 18)
    image += 2 * np.exp(-((x - 31) ** 2 / 3 + (y - 18) ** 2 / 8))
    image[size * 3 // 4, size * 2 // 3] += 6
    return 0.01 * image * (image > 1e-3)


def spectrum(frequency):
    return (np.asarray(frequency) / 1e9) ** -0.7


def tracks(antennas=12, times=24, metres=1500.0, seed=0):
    """Return the row columns of an eight-hour track in four scans."""
    generator = np.random.default_rng(seed)
    turn = 2.4 * np.arange(antennas) + generator.uniform(0, 1, antennas)
    radius = metres * (np.arange(1, antennas + 1) / antennas) ** 1.7
    xyz = radius * np.array([-0.5 * np.sin(turn), np.cos(turn), 0.85 * np.sin(turn)])
    first, second = np.triu_indices(antennas, 1)
    x, y, z = xyz[:, second] - xyz[:, first]
    hour = np.linspace(-1, 1, times)[:, None]
    towards = np.cos(hour) * x - np.sin(hour) * y
    uvw = [np.sin(hour) * x + np.cos(hour) * y, 0.8 * z - 0.6 * towards, 0.6 * z + 0.8 * towards]
    step = np.repeat(np.arange(times), len(first))
    return {
        "UVW": np.stack(uvw, -1).reshape(-1, 3),
        "ANTENNA1": np.tile(first, times),
        "ANTENNA2": np.tile(second, times),
        "TIME": 5e9 + 28800 / times * step,
        "SCAN_NUMBER": 1 + 4 * step // times,
        "FIELD_ID": np.zeros(len(step), int),
        "FLAG_ROW": np.zeros(len(step), bool),
    }


def observe(image=None, *, noise=0.01, cell=CELL, frequency=FREQUENCY, seed=0, **geometry):
    """Return rows whose hands have `noise` in each part, with true weights."""
    image, columns = sky() if image is None else image, tracks(**geometry)
    signal = np.stack(
        [
            spectrum(f) * predict(image, columns["UVW"] * f / LIGHT_SPEED, cell * ARCSEC)
            for f in frequency
        ],
        axis=1,
    )
    draws = np.random.default_rng(seed).standard_normal((*signal.shape, 4)).view(complex)
    columns["DATA"] = signal[..., None] + noise * draws
    columns["FLAG"] = np.zeros(draws.shape, bool)
    columns["WEIGHT"] = np.full((len(signal), 2), noise**-2.0)
    return Rows(np.array(frequency), columns)


def with_points(rows, points):
    """Add (flux, row, column) sources, which may lie between the pixels."""
    data = rows["DATA"].copy()
    for flux, *position in points:
        direction = directions(*np.array(position), (SIZE, SIZE), CELL * ARCSEC)
        phases = (rows["UVW"] @ direction)[:, None] * rows.frequency / LIGHT_SPEED
        data += (flux * spectrum(rows.frequency) * np.exp(2j * np.pi * phases))[..., None]
    return rows.change(DATA=data)


def moved(rows, old, new):
    """Return the rows as a correlator would have given them with another (RA, Dec) as centre."""

    def axes(ra, dec):
        (sin_ra, sin_dec), (cos_ra, cos_dec) = np.sin([ra, dec]), np.cos([ra, dec])
        north = [-sin_dec * cos_ra, -sin_dec * sin_ra, cos_dec]
        return np.array(
            [[-sin_ra, cos_ra, 0], north, [cos_dec * cos_ra, cos_dec * sin_ra, sin_dec]]
        )

    baselines = rows["UVW"] @ axes(*old)
    delay = baselines @ (axes(*old)[2] - axes(*new)[2])
    turn = np.exp(2j * np.pi * delay[:, None] * rows.frequency / LIGHT_SPEED)
    return rows.change(UVW=baselines @ axes(*new).T, DATA=rows["DATA"] * turn[..., None])


def write_set(path, *windows, fields=None, spectral_frame=5):
    """Write windows one after another. Unused subtable rows keep every index from matching."""
    fields = fields or Fields()
    extra = {name for rows in windows for name in rows.columns if "DATA" in name}
    descriptions = [tables.makearrcoldesc(n, 0j, ndim=2, valuetype="complex") for n in extra]
    descriptions.append(tables.makearrcoldesc("WEIGHT_SPECTRUM", 0.0, ndim=2, valuetype="float"))
    with tables.default_ms(str(path), tables.maketabdesc(descriptions)) as main:
        for index, rows in enumerate(windows):
            start, count = main.nrows(), len(rows["UVW"])
            main.addrows(count)
            for name, values in (
                rows.columns | {"DATA_DESC_ID": np.full(count, index + 1)}
            ).items():
                if count:
                    main.putcol(name, np.ascontiguousarray(values), start, count)
    for index, rows in enumerate([windows[0], *windows]):
        _add_row(
            path, "DATA_DESCRIPTION", SPECTRAL_WINDOW_ID=len(windows) - index, POLARIZATION_ID=index
        )
        _add_row(path, "POLARIZATION", CORR_TYPE=np.array([CODES[c] for c in rows.correlations]))
    for rows in [*windows[::-1], windows[0]]:
        _add_row(
            path,
            "SPECTRAL_WINDOW",
            CHAN_FREQ=np.ascontiguousarray(rows.frequency),
            CHAN_WIDTH=np.full(len(rows.frequency), rows.width),
            NUM_CHAN=len(rows.frequency),
            MEAS_FREQ_REF=spectral_frame,
        )
    for name, centre in zip(fields.names, fields.centres, strict=True):
        _add_row(path, "FIELD", NAME=name, PHASE_DIR=np.array([centre]))
    with tables.table(f"{path}/FIELD", readonly=False, ack=False) as table:
        table.putcolkeyword("PHASE_DIR", "MEASINFO", {"type": "direction", "Ref": fields.frame})
    _add_row(path, "ANTENNA", DISH_DIAMETER=250.0)
    return path


def _add_row(path, subtable, **cells):
    with tables.table(f"{path}/{subtable}", readonly=False, ack=False) as table:
        table.addrows(1)
        for name, value in cells.items():
            table.putcell(name, table.nrows() - 1, value)
