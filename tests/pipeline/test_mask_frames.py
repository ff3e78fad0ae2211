"""Which bands a mask's planes, a region's range and a starting model's planes fall in."""

import shutil

import numpy as np
import pytest
from astropy.io import fits
from casacore import images, tables
from observations import Fields, Rows, tracks, write_set
from oracles import LIGHT_SPEED

from pfb_faceted import MuffinSettings, SaraSettings
from pfb_faceted.core.communicator import SerialCommunicator
from pfb_faceted.pipeline.start_and_mask import start_and_mask_of
from pfb_faceted.planning.plan import make_plan

SIDE, COUNT, WIDTH, REST = 16, 12, 5e4, 1.4204e9
CHANNELS = 1.42e9 + WIDTH * np.arange(COUNT)
SITE = [-1601185.4, -5041977.5, 3554875.9]
SPRING, AUTUMN = 57800.0, 57982.0
# By casacore's measures, towards (1, 0.3) rad: how much higher a frequency is in LSRK, in m/s.
BELOW_LSRK = {
    "LSRK": 0,
    "BARYCENT": 10816,
    "LSRD": 1067,
    "GALACTOC": 27072,
    "LOCALGRP": 132587,
    "CMBDIPOL": -127619,
    SPRING: 40772,
    AUTUMN: -18372,
}
CIRCLE = "circle[[8pix, 8pix], 3pix]"


def ratio(old, new):
    """Return the factor from one frame to another. A day stands for its topocentric frame."""
    return (LIGHT_SPEED + BELOW_LSRK[old]) / (LIGHT_SPEED + BELOW_LSRK[new])


@pytest.fixture(scope="module")
def sets(tmp_path_factory):
    """Return a Measurement Set of the spring for each of two frames."""
    columns = tracks(antennas=4, times=2)
    columns["TIME"] = 86400 * SPRING + (columns["TIME"] > 5e9)
    columns["DATA"] = np.ones((12, COUNT, 2), complex)
    columns["FLAG"] = np.zeros((12, COUNT, 2), bool)
    columns["WEIGHT"] = np.ones((12, 2))
    paths = {}
    for frame, code in ((SPRING, 5), ("LSRK", 1)):
        paths[frame] = path = tmp_path_factory.mktemp("frames") / "a.ms"
        rows = Rows(CHANNELS, columns, width=WIDTH)
        write_set(path, rows, fields=Fields(centres=[(1.0, 0.3)]), spectral_frame=code)
        with tables.table(f"{path}/ANTENNA", readonly=False, ack=False) as table:
            table.putcell("POSITION", 0, np.array(SITE))
    return paths


@pytest.fixture
def opened(sets):
    def make(frame="LSRK", **options):
        defaults = {"nx": SIDE, "cell_size": 4, "nband": COUNT, "rest_frequency": REST}
        settings = SaraSettings(ms=sets[frame], output_filename="unused", **defaults | options)
        return start_and_mask_of(settings, make_plan(settings, SerialCommunicator()))

    return make


def write_cube(path, frame, frequencies, **cards):
    """Write a cube whose plane n has 1 Jy in row n of column 8."""
    values = np.zeros((len(frequencies), SIDE, SIDE), "f4")
    values[:, :, 8] = np.eye(len(frequencies), SIDE)
    header = fits.Header({"BUNIT": "Jy/pixel", "RADESYS": "FK5", "EQUINOX": 2000.0})
    axes = [
        ("RA---SIN", 9, np.degrees(1.0), -4 / 3600),
        ("DEC--SIN", 9, np.degrees(0.3), 4 / 3600),
        ("FREQ", 1, frequencies[0], frequencies[1] - frequencies[0]),
    ]
    for number, axis in enumerate(axes, 1):
        keys = (f"{key}{number}" for key in ("CTYPE", "CRPIX", "CRVAL", "CDELT"))
        header.update(zip(keys, axis, strict=True))
    if isinstance(frame, float):
        header.update({"SPECSYS": "TOPOCENT", "MJD-OBS": frame})
        header.update(zip(("OBSGEO-X", "OBSGEO-Y", "OBSGEO-Z"), SITE, strict=True))
    elif frame:
        header["SPECSYS"] = frame
    header.update(cards)
    fits.writeto(path, values, header, overwrite=True)
    return path


def planes_in(mask, nband=COUNT):
    return [np.flatnonzero(mask(band)[:, 8]).tolist() for band in range(nband)]


def bands_with(mask, nband=COUNT):
    return [band for band in range(nband) if mask(band)[8, 8]]


@pytest.mark.parametrize(
    ("frame", "own"), [*((each, SPRING) for each in BELOW_LSRK), (SPRING, "LSRK"), (AUTUMN, "LSRK")]
)
def test_a_cube_is_converted_to_the_frame_of_the_data(frame, own, opened, tmp_path):
    """The cube has two more planes than the data on each side."""
    frequencies = (1.42e9 + WIDTH * np.arange(-2, COUNT + 2)) * ratio(own, frame)
    path = write_cube(tmp_path / "a.fits", frame, frequencies)
    read = opened(own, mask=path, initial_model=path)
    assert planes_in(read.mask) == [[band + 2] for band in range(COUNT)]
    # casacore has no transverse Doppler effect, which in the fastest frame is 2 % of a channel.
    assert min(read.start(band)[band + 2, 8] for band in range(COUNT)) > 0.975


def test_other_ways_to_name_a_frame(opened, tmp_path):
    frequencies = CHANNELS * ratio(SPRING, "BARYCENT")
    each = [[band] for band in range(COUNT)]
    speeds = LIGHT_SPEED * (REST / frequencies - 1)
    aips = {"CTYPE3": "FELO-HEL", "CRVAL3": speeds[0], "CDELT3": speeds[1] - speeds[0]}
    for cards in ({"SPECSYS": "HELIOCEN"}, {"VELREF": 258}, aips | {"RESTFREQ": REST}):
        path = write_cube(tmp_path / "a.fits", None, frequencies, **cards)
        assert planes_in(opened(SPRING, mask=path).mask) == each
    path = write_cube(tmp_path / "a.fits", "BARYCENT", frequencies[::-1])
    images.image(str(path)).saveas(str(tmp_path / "a.mask"))
    for options in ({}, {"like_wsclean": True}):
        assert planes_in(opened(SPRING, mask=tmp_path / "a.mask", **options).mask) == each[::-1]


def test_a_casa_image_with_uneven_channels(opened, tmp_path):
    cube = write_cube(tmp_path / "a.fits", "LSRK", CHANNELS[:4])
    images.image(str(cube)).saveas(str(tmp_path / "a.mask"))
    with tables.table(str(tmp_path / "a.mask"), readonly=False, ack=False) as table:
        coordinates = table.getkeyword("coords")
        axis = {"crval": [CHANNELS[0]], "crpix": [0.0], "cdelt": [WIDTH], "pc": np.eye(1)}
        axis |= {"axes": ["Frequency"], "units": ["Hz"], "pixelvalues": np.arange(4.0)}
        del coordinates["spectral1"]["wcs"]
        coordinates["spectral1"]["tabular"] = axis | {"worldvalues": CHANNELS[[0, 1, 10, 11]]}
        table.putkeyword("coords", coordinates)
    assert planes_in(opened(mask=tmp_path / "a.mask").mask) == [[0], *[[1]] * 5, *[[2]] * 5, [3]]


def test_frequencies_that_are_the_measurement_sets_own(opened, tmp_path, caplog):
    each = [[band] for band in range(COUNT)]
    path = write_cube(tmp_path / "a.fits", SPRING, CHANNELS, ORIGIN="WSClean")
    for frame, asked in (("LSRK", "auto"), (SPRING, "auto"), (SPRING, "lsrk")):
        assert planes_in(opened(frame, mask=path, spectral_frame=asked).mask) == each
    path = write_cube(tmp_path / "a.fits", "SOURCE", CHANNELS)
    assert planes_in(opened(mask=path).mask) == each
    assert "the velocity of SOURCE is not known" in caplog.text


def test_a_band_takes_the_union_of_its_planes(opened, tmp_path):
    path = write_cube(tmp_path / "a.fits", "LSRK", CHANNELS)
    assert planes_in(opened(mask=path, nband=3).mask, 3) == np.arange(12).reshape(3, 4).tolist()
    write_cube(path, "LSRK", CHANNELS[:5] + 2.5 * WIDTH)
    assert planes_in(opened(mask=path).mask, 9) == [
        *([[0]] * 3),
        *([n, n + 1] for n in range(4)),
        *([[4]] * 2),
    ]
    # WSClean reads a plane for each band by its number.
    write_cube(path, "LSRK", [1e9, 2e9, 3e9])
    assert planes_in(opened(mask=path, nband=3, like_wsclean=True).mask, 3) == [[0], [1], [2]]


@pytest.mark.parametrize(
    ("options", "first", "last"),
    [
        ("range=[4chan, 2chan]", 2, 4),
        ("range=[2.4chan, 40chan]", 2, 11),
        ("range=[1420.13MHz, 1420.23MHz]", 3, 5),
        ("range=[1420.11MHz, 1420.12MHz]", 2, 2),
        ("range=[0km/s, 40km/s]", 4, 8),
        ("range=[0km/s, 40km/s], frame=BARY", 5, 9),
        ("range=[3000km/s, 3040km/s], restfreq=1434.7MHz", 3, 7),
        ("range=[3000km/s, 3040km/s], restfreq=1434.7MHz, veltype=OPTICAL", 6, 10),
        ("range=[3000km/s, 3040km/s], restfreq=1434.7MHz, veltype=TRUE", 4, 8),
    ],
)
def test_a_range_takes_the_channels_that_casa_takes(options, first, last, opened, tmp_path):
    for text in (f"{CIRCLE} {options}", f"global {options}\n{CIRCLE}"):
        (tmp_path / "a.crtf").write_text(text)
        assert bands_with(opened(mask=tmp_path / "a.crtf").mask) == [*range(first, last + 1)]


def test_a_range_on_topocentric_data_and_in_wide_bands(opened, tmp_path):
    path = tmp_path / "a.crtf"
    low, high = CHANNELS[[3, 8]] * ratio(SPRING, "LSRK")
    span = f"range=[{low}Hz, {high}Hz], frame=LSRK"
    path.write_text(f"{CIRCLE} {span}")
    assert bands_with(opened(SPRING, mask=path).mask) == [3, 4, 5, 6, 7, 8]
    assert bands_with(opened(SPRING, mask=path, nband=6).mask, 6) == [1, 2, 3, 4]
    # A band loses only what all of its channels lose.
    path.write_text(f"-{CIRCLE} {span}")
    assert bands_with(opened(SPRING, mask=path, nband=6).mask, 6) == [0, 1, 4, 5]


def test_a_region_of_other_stokes_parameters(opened, tmp_path):
    path = tmp_path / "a.crtf"
    path.write_text(f"{CIRCLE}\n-{CIRCLE} corr=[Q]\nbox[[0pix, 0pix], [1pix, 1pix]] corr=[U, V]")
    assert opened(mask=path).mask(0).sum() == 29


def test_a_mask_of_dirty_images_is_converted(command, sets, tmp_path):
    dirty = command("dirty", "--ms", sets[SPRING], "--nx", SIDE, "--cell-size", 4, "--nband", COUNT)
    given = {"dirty": [str(dirty.prefix)], "psf": [str(dirty.prefix)], "output_filename": "unused"}
    path = write_cube(tmp_path / "a.fits", "LSRK", CHANNELS * ratio(SPRING, "LSRK"))
    settings = MuffinSettings(mask=path, **given)
    mask = start_and_mask_of(settings, make_plan(settings, SerialCommunicator())).mask
    assert planes_in(mask) == [[band] for band in range(COUNT)]


@pytest.mark.parametrize(
    ("frame", "own"), [("LSRK", SPRING), ("LSRD", SPRING), (SPRING, "LSRK"), (AUTUMN, "LSRK")]
)
def test_predict_puts_a_plane_in_its_channel(frame, own, command, sets, tmp_path):
    path = write_cube(tmp_path / "a.fits", frame, CHANNELS * ratio(own, frame))
    with fits.open(path, "update") as cube:
        cube[0].data *= np.arange(1, COUNT + 1)[:, None, None]
    ms = shutil.copytree(sets[own], tmp_path / "a.ms")
    command("predict", "--ms", ms, "--model", path)
    with tables.table(str(ms), ack=False) as table:
        found = np.abs(table.getcol("MODEL_DATA")[0, :, 0])
    assert found == pytest.approx(np.arange(1, COUNT + 1), abs=0.01)
