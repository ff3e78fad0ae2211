"""Slow, obvious twins of the product's code. They import none of it."""

import warnings

import numpy as np
import pywt
from astropy.io import fits
from casacore import tables

LIGHT_SPEED = 299792458.0
ARCSEC = np.pi / 180 / 3600


def directions(rows, columns, shape, cell):
    """Return (pixel, 3) l, m and n - 1 of FITS pixels."""
    east, north = (shape[1] // 2 - columns) * cell, (rows - shape[0] // 2) * cell
    radius = east**2 + north**2
    return np.stack([east, north, -radius / (1 + np.sqrt(1 - radius))], axis=-1)


def fourier_matrix(uvw, shape, cell):
    rows, columns = np.indices(shape).reshape(2, -1)
    return np.exp(2j * np.pi * uvw @ directions(rows, columns, shape, cell).T)


def predict(image, uvw, cell):
    rows, columns = np.nonzero(image)
    phases = uvw @ directions(rows, columns, image.shape, cell).T
    return np.exp(2j * np.pi * phases) @ image[rows, columns].astype(float)


def dirty_pixels(uvw, vis, weight, rows, columns, shape, cell):
    """Return the naturally weighted dirty image at some pixels."""
    values = [
        (weight * vis * np.exp(-2j * np.pi * (uvw @ direction))).real.sum()
        for direction in directions(rows, columns, shape, cell)
    ]
    return np.array(values) / weight.sum()


def stokes_i(path, field=0):
    """Return uvw in wavelengths, values and weights of a set's usable samples."""

    def cell(subtable, column, row):
        with tables.table(f"{path}/{subtable}", ack=False) as table:
            return table.getcell(column, row)

    found = []
    with tables.table(str(path), ack=False) as main:
        column = "CORRECTED_DATA" if "CORRECTED_DATA" in main.colnames() else "DATA"
        for description in set(main.getcol("DATA_DESC_ID").tolist()):
            rows = main.query(
                f"DATA_DESC_ID=={description} && FIELD_ID=={field}"
                " && ANTENNA1!=ANTENNA2 && !FLAG_ROW"
            )
            if not rows.nrows():
                continue
            window = cell("DATA_DESCRIPTION", "SPECTRAL_WINDOW_ID", description)
            setup = cell("DATA_DESCRIPTION", "POLARIZATION_ID", description)
            parallel_hands = np.isin(cell("POLARIZATION", "CORR_TYPE", setup), (1, 5, 8, 9, 12))
            data = rows.getcol(column)[..., parallel_hands].astype(complex)
            if "WEIGHT_SPECTRUM" in main.colnames() and rows.iscelldefined("WEIGHT_SPECTRUM", 0):
                weight = rows.getcol("WEIGHT_SPECTRUM")[..., parallel_hands].astype(float)
            else:
                weight = np.ones(data.shape) * rows.getcol("WEIGHT")[:, None, parallel_hands]
            is_measured = np.isfinite(data) & (data != 0) & (weight > 0)
            good = (~rows.getcol("FLAG")[..., parallel_hands] & is_measured).all(-1)
            frequency = cell("SPECTRAL_WINDOW", "CHAN_FREQ", window)
            uvw = rows.getcol("UVW")[:, None] * frequency[:, None] / LIGHT_SPEED
            found.append(
                (
                    uvw[good],
                    data[good].mean(-1),
                    parallel_hands.sum() ** 2 / (1 / weight[good]).sum(-1),
                )
            )
    return tuple(map(np.concatenate, zip(*found, strict=True)))


def sara_analysis(cube):
    """Return the pieces of Ψ† cube: each basis's details, finest first, then the rest."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        bases = [pywt.wavedec2(cube / 3, f"db{order}", "zero", 4) for order in range(1, 9)]
    details = [level for basis in bases for level in basis[:0:-1]]
    return details, [basis[0] for basis in bases] + [cube / 3]


def sara_coefficients(cube):
    """Return Ψ† cube as (plane, coefficient)."""
    details, rest = sara_analysis(cube)
    pieces = [piece for level in details for piece in level] + rest
    return np.hstack([piece.reshape(len(cube), -1) for piece in pieces])


def snr_db(truth, estimate):
    error = np.linalg.norm(np.asarray(truth, float) - estimate)
    return 20 * np.log10(np.linalg.norm(truth) / error) if error else np.inf


def cube_of(prefix, kind):
    return fits.getdata(f"{prefix}-cube-{kind}.fits")[0].astype(float)


def gaussian(size, major, minor, degrees):
    """Return a beam with FWHMs in pixels, whose major axis turns from north towards the left."""
    up, right = np.indices((size, size)) - size // 2
    turned = (up - 1j * right) * np.exp(-1j * np.radians(degrees))
    return 0.5 ** ((2 * turned.real / major) ** 2 + (2 * turned.imag / minor) ** 2)
