"""FITS inputs whose keywords change what their values or their pixels mean."""

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.wcs import WCS
from cubes import frequency_cards, save, sky_cards
from observations import CELL, GRID, SIZE, observe, write_set
from oracles import ARCSEC, cube_of

from pfb_faceted.core.geometry import ImageGrid, PhaseCentre
from pfb_faceted.io.images.fits_header import ImageCoordinates
from pfb_faceted.io.images.fits_reader import planes_of
from pfb_faceted.io.images.fits_sky import read_sky
from pfb_faceted.io.images.plane_search import find_model
from pfb_faceted.io.images.regridding import model_on
from pfb_faceted.io.instrument.primary_beams import Dishes, pattern_named

pytestmark = pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
CUBE = np.random.default_rng(0).random((3, 10, 12)).astype("f4")
FREQUENCY = 1e9 + 5e7 * np.arange(3)
COORDINATES = ImageCoordinates(ImageGrid(SIZE, SIZE, CELL * ARCSEC), PhaseCentre(1, 0.6), None, 0)


def renumbered(cards, order):
    """Return cards whose axis `order[n]` has become axis n + 1."""
    return {f"{key[:-1]}{order.index(int(key[-1])) + 1}": value for key, value in cards.items()}


@pytest.mark.parametrize("order", [(1, 2, 4, 3), (3, 1, 2, 4), (4, 2, 3, 1), (2, 1, 3, 4)])
def test_the_axes_stand_in_any_order_and_stokes_i_anywhere(order, tmp_path):
    stokes = {"CTYPE4": "STOKES", "CRVAL4": 2.0, "CDELT4": -1.0, "CRPIX4": 1.0}
    cards = sky_cards(CUBE.shape) | frequency_cards() | stokes
    data = np.stack([-CUBE, CUBE]).T.transpose(np.subtract(order, 1)).T
    planes = planes_of(str(save(tmp_path / "a.fits", data, renumbered(cards, order))))
    np.testing.assert_array_equal([plane.read() for plane in planes], CUBE)
    np.testing.assert_allclose([plane.frequency for plane in planes], FREQUENCY)
    wanted = WCS(fits.Header(sky_cards(CUBE.shape))).wcs_pix2world([[7, 2]], 0)
    np.testing.assert_allclose(planes[0].wcs().wcs_pix2world([[7, 2]], 0), wanted, atol=1e-10)


def test_a_file_without_stokes_i_is_named(tmp_path, caplog):
    planes_of(str(save(tmp_path / "a.fits", CUBE[:1], {"CTYPE3": "STOKES", "CRVAL3": 4.0})))
    assert "holds V" in caplog.text


def matrix_cards(form, degrees):
    """Return one grid of 6 arcsec, turned by an angle, in one of the ways that FITS allows."""
    cosine, sine = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    step = 6 / 3600
    cards = {"CTYPE1": "RA---SIN", "CTYPE2": "DEC--SIN", "CRPIX1": 25.0, "CRPIX2": 25.0}
    cards |= {"CRVAL1": np.degrees(1.0), "CRVAL2": np.degrees(0.6)}
    matrix = np.array([[-cosine, -sine], [-sine, cosine]]) * step
    entries = {(i + 1, j + 1): matrix[i, j] for i, j in np.ndindex(2, 2)}
    forms = {
        "CD": {f"CD{i}_{j}": value for (i, j), value in entries.items()},
        "PC": {f"PC{i}_{j}": value for (i, j), value in entries.items()},
        "old PC": {f"PC0{i}_0{j}": value / 2 for (i, j), value in entries.items()}
        | {"CDELT1": 2.0, "CDELT2": 2.0},
        "CROTA": {"CDELT1": -step, "CDELT2": step, "CROTA2": degrees},
        "arcsec": {"CDELT1": -6.0, "CDELT2": 6.0, "CROTA2": degrees}
        | {f"CUNIT{n}": "arcsec" for n in (1, 2)}
        | {f"CRVAL{n}": 3600 * cards[f"CRVAL{n}"] for n in (1, 2)},
    }
    return cards | forms[form]


@pytest.mark.parametrize("degrees", [0, 30, 90])
@pytest.mark.parametrize("form", ["CD", "PC", "old PC", "CROTA", "arcsec"])
def test_the_pixel_matrix_is_honoured(form, degrees, tmp_path, caplog):
    image = np.zeros((SIZE, SIZE))
    image[30, 20] = 1
    path = str(save(tmp_path / "a.fits", image, matrix_cards(form, degrees)))
    sky = WCS(fits.Header(matrix_cards("CD", degrees))).wcs_pix2world([[20, 30]], 0)
    ((x, y),) = WCS(COORDINATES.header("", 1, 1)).celestial.wcs_world2pix(sky, 0)
    (plane,) = planes_of(path)
    model = model_on(COORDINATES, plane)
    centroid = [(model * each).sum() for each in np.indices(model.shape)]
    assert centroid == pytest.approx([y, x], abs=0.01)
    own = ImageCoordinates.from_header(plane.header)
    assert (own and own.grid.cell / ARCSEC) == (None if degrees else pytest.approx(6))
    assert read_sky(path).cell == pytest.approx(6 * ARCSEC)
    assert ("turned" in caplog.text) == bool(degrees)
    east, north = np.array([[4.0, -1], [1, 5]]) * 6 * ARCSEC
    ramp = save(tmp_path / "b.fits", np.indices(image.shape)[1], matrix_cards(form, degrees))
    angle = np.radians(degrees)
    columns = 24 - (np.cos(angle) * east + np.sin(angle) * north) / (6 * ARCSEC)
    np.testing.assert_allclose(pattern_named(str(ramp))(east, north, 1e9, Dishes()), columns)


@pytest.mark.parametrize(
    ("unit", "meaning"),
    [
        ("mJy/pixel", "mJy"),
        ("MJY/PIXEL", "mJy"),
        ("uJy", "uJy"),
        ("10**-3 Jy/pix", "mJy"),
        ("JY/PIXEL", "Jy"),
        ("Jy pixel-1", "Jy"),
        ("MJy/sr", "MJy/sr"),
        ("mJy arcsec-2", "mJy/arcsec2"),
        ("K", "K"),
        ("mK", "mK"),
    ],
)
def test_a_models_unit_is_converted(unit, meaning, tmp_path, caplog):
    path = save(
        tmp_path / "a.fits", CUBE, sky_cards(CUBE.shape), frequency_cards(), {"BUNIT": unit}
    )
    for plane, values, frequency in zip(find_model(str(path), ""), CUBE, FREQUENCY, strict=True):
        size = units.Quantity(1, meaning)
        if not size.unit.is_equivalent("Jy"):
            size = size.to("Jy/sr", units.brightness_temperature(frequency * units.Hz))
            size *= (2 * units.arcsec) ** 2
        np.testing.assert_allclose(plane.read(), values * size.to_value("Jy"), rtol=1e-5)
    assert not caplog.text


def test_an_unknown_unit_is_named(tmp_path, caplog):
    find_model(str(save(tmp_path / "a.fits", CUBE[0], {"BUNIT": "counts"})), "")
    assert "is in counts" in caplog.text


def point_cube(widths):
    y, x = np.indices((64, 64)) - 32
    cube = 0.5 ** (4 * (x**2 + y**2) / widths[:, None, None] ** 2)
    return cube + 1e-4 * np.random.default_rng(0).standard_normal(cube.shape)


@pytest.mark.parametrize(("angle", "unit"), [("deg", "mJy/beam"), ("arcsec", "K"), ("", "Jy/beam")])
def test_a_flat_spectrum_whatever_the_units_of_the_cube_and_its_beams(
    angle, unit, command, tmp_path
):
    frequency = np.linspace(1e9, 2e9, 4)
    arcsec = 2e10 / frequency
    cube = point_cube(arcsec / 2)
    if unit == "K":
        area = np.pi / np.log(16) * (arcsec * units.arcsec) ** 2
        kelvin = (units.Jy / area).to("K", units.brightness_temperature(frequency * units.Hz))
        cube *= kelvin.value[:, None, None]
    axis = frequency_cards(first=1, step=1 / 3) | {"CUNIT3": "GHz"}
    path = save(tmp_path / "a.fits", cube, sky_cards(cube.shape), axis, {"BUNIT": unit})
    widths = arcsec[::-1] / (3600 if angle == "deg" else 1)
    columns = [fits.Column(name, "1E", angle, array=widths) for name in ("BMAJ", "BMIN")]
    columns += [
        fits.Column("BPA", "1E", array=[0] * 4),
        fits.Column("CHAN", "1J", array=[3, 2, 1, 0]),
    ]
    with fits.open(path, "append") as file:
        file.append(fits.BinTableHDU.from_columns(columns, name="BEAMS"))
    prefix = command("spi", "--cube", path).prefix
    index, flux = (
        fits.getdata(f"{prefix}-spi-{n}.fits")[0, 0, 32, 32] for n in ("index", "intensity")
    )
    assert index == pytest.approx(0, abs=0.02)
    assert flux == pytest.approx(1e-3 if unit == "mJy/beam" else 1, rel=0.01)


def test_a_thin_band_is_named_and_sets_no_common_beam(command, tmp_path):
    rows = observe()
    rows["FLAG"][np.hypot(*rows["UVW"].T[:2]) > 170, 4] = True
    run = command("hypersara", "--ms", write_set(tmp_path / "a.ms", rows), *GRID, "--nband", 6)
    assert "Band 4 has under a fifth" in run.err
    majors = [band["beam"]["major_arcsec"] for band in run.summary["bands"]]
    assert majors[4] > 2 * majors[0]
    restored = command("restore", "--model", run.prefix, "--common-beam")
    beams = fits.getdata(f"{restored.prefix}-cube-image.fits", "BEAMS")["BMAJ"]
    assert beams == pytest.approx([majors[0]] * 4 + [majors[4], majors[0]], rel=0.02)
    assert np.isfinite(cube_of(restored.prefix, "image")).all()
    maps = command("spi", "--cube", f"{run.prefix}-cube-image.fits")
    assert "Band 4 has little data" in maps.err
    beam = fits.getheader(f"{maps.prefix}-spi-index.fits")["BMAJ"]
    assert 3600 * beam == pytest.approx(majors[0], rel=0.02)
