"""Source lists in the spellings of DP3, LSMTool and WSClean."""

import os
import subprocess

import numpy as np
import pytest
from astropy.io import fits
from casacore import tables
from conftest import needs_wsclean
from observations import Fields, write_set
from oracles import ARCSEC, LIGHT_SPEED
from polarised_data import CIRCULAR, FREQUENCY, LINEAR, correlations_of, polarised_rows

from pfb_faceted.io.images.catalogue_writer import write_source_list
from pfb_faceted.io.images.source_list import checksum_of, read_source_list

CENTRE = np.radians([30, 75])
HERE = "02:00:00, +75.00.00"
WSCLEAN = (
    "Format = Name, Type, Ra, Dec, I, SpectralIndex, LogarithmicSI, ReferenceFrequency='1e9',"
    " MajorAxis, MinorAxis, Orientation"
)
POLARISED = f"""\
# (Name, Type, Patch, Ra, Dec, I, Q, U, V, ReferenceFrequency='1e9', SpectralIndex='[-1]', \
RotationMeasure, PolarizedFraction, PolarizationAngle, ReferenceWavelength, Category) = format
, , north, {HERE}, 12
, POINT, south, , ,
a, POINT, north, {HERE}, 2, 0.2, -0.1, 0.05
b, , north, {HERE}, 1, , , , , [], 25, 0.3, 0.4, , 1
c, POINT, south, {HERE}, 3, 0.1, 0.2, , , , -40, , , 0.25
"""


@pytest.fixture
def read(tmp_path):
    def call(text):
        (tmp_path / "a.txt").write_text(text)
        return read_source_list(str(tmp_path / "a.txt"))

    return call


@pytest.fixture
def predicted(command, tmp_path):
    def call(text, *options, names=LINEAR):
        path = tmp_path / "a.ms"
        if not path.exists():
            rows = polarised_rows([], names).take(slice(None, None, 9))
            write_set(path, rows, fields=Fields(centres=[CENTRE]))
        (tmp_path / "a.txt").write_text(text)
        command("predict", "--ms", path, "--model", tmp_path / "a.txt", *options)
        with tables.table(str(path), ack=False) as table:
            return table.getcol("MODEL_DATA"), table.getcol("UVW")

    return call


@pytest.mark.parametrize("names", [LINEAR, CIRCULAR, ("XX", "YY"), ("YY",)])
def test_q_u_and_v_are_predicted(names, predicted):
    ratio, squares = FREQUENCY / 1e9, (LIGHT_SPEED / FREQUENCY) ** 2
    linear = 0.2 - 0.1j + 0.3 * np.exp(2j * (0.4 + 25 * squares))
    linear += (0.1 + 0.2j) * LIGHT_SPEED / 0.25 / FREQUENCY * np.exp(-80j * (squares - 0.25**2))
    values = {"I": 1 + 5 / ratio, "Q": linear.real, "U": linear.imag, "V": 0.05 + 0 * ratio}
    assert (
        np.abs(predicted(POLARISED, names=names)[0] - correlations_of(values, names)).max() < 1e-5
    )


def test_pol_chooses_among_a_lists_parameters(predicted):
    assert np.allclose(predicted(POLARISED, "--pol", "V")[0], [0, 0.05j, -0.05j, 0])


def test_lists_that_differ_only_in_polarisation_are_each_added_once(predicted):
    for fluxes, mode in (("0, 0", "replace"), ("1, 0", "add"), ("0, 1", "add"), ("0, 1", "add")):
        text = f"format = Ra, Dec, I, Q, U\n{HERE}, 0, {fluxes}\n"
        values, _ = predicted(text, "--mode", mode)
    assert np.allclose(values, [1, 1, 1, -1])


@pytest.mark.parametrize(
    "text",
    [
        "FORMAT = (Name, Type, Ra, Dec, I, SpectralIndex='[]', Q)\n'a, b', , 2:30, -0.30.00, 2",
        "# format = Ra, Dec, I\n# format = Dec, Ra, I\n37.5deg, -0.5 deg, 2",
        "format = Ra Dec dummy I\n2h30m   -0d30m\t[a b] 2",
        "format = Ra; Dec; ; I=fixed'2'\n37.30.00; -0.008726646259971648rad; 7",
        "format = Type=fixed'POINT', Rah/Ram/Ras, Decd Decm Decs, I\n2/30/0, -00 29 60, 2",
        "format = Rad, Decm, I, RefType, IShapelet, SpectralTerms\n37.5, -30, 2, J2000",
        "format = Ra, Dec, I, RotationMeasure, ReferenceWavelength\n37.5, -0.5, 2, 0.0, N/A",
        "format = Name, Type, Patch, Ra, Dec, I\n , , p, 0:00:00, 0.00.00\na, , p, 2.5h, -0:30, 2",
    ],
)
def test_each_spelling_gives_the_same_source(text, read):
    sources = read(text)
    found = [*np.degrees([sources.ra, sources.dec]), sources.flux]
    np.testing.assert_allclose(found, [[37.5], [-0.5], [2]], rtol=1e-14)


def test_the_brackets_that_lsmtool_writes_for_a_default_are_named(read, caplog):
    read(f"format = Ra, Dec, I, SpectralIndex='[]'\n{HERE}, 1, []")
    assert not caplog.messages
    assert not read(POLARISED).spectral_terms[1].any()
    assert "LSMTool writes it" in caplog.text


@pytest.mark.parametrize(
    ("ending", "name", "axes", "is_absolute"),
    [
        ("", "g", "60,20", False),
        ("", "s1c0", "60,20", False),
        ("", "s1c0", "60,60", True),
        ("", "c1", "60,20", True),
        ("", "outside12", "60,20", True),
        (", Q", "c1", "60,20", False),
        (", OrientationIsAbsolute='True'", "g", "60,20", True),
        (", OrientationIsAbsolute='false'", "c1", "60,20", False),
    ],
)
def test_the_angle_follows_dp3s_rule(ending, name, axes, is_absolute, predicted):
    text = f"{WSCLEAN}{ending}\n{name},GAUSSIAN,03:00:00,76.00.00,1,[],false,,{axes},30\n"
    values, uvw = predicted(text)

    def east_north_up(ra, dec):
        up = np.array([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
        east = np.array([-np.sin(ra), np.cos(ra), 0])
        return np.array([east, np.cross(up, east), up])

    if is_absolute:
        uvw = uvw @ east_north_up(*CENTRE) @ east_north_up(*np.radians([45, 76])).T
    turned = (uvw[:, 1] + 1j * uvw[:, 0]) * np.exp(-1j * np.radians(30)) * ARCSEC
    major, minor = map(float, axes.split(","))
    widths = np.outer(np.hypot(major * turned.real, minor * turned.imag), FREQUENCY / LIGHT_SPEED)
    assert (
        np.abs(np.abs(values[..., 0]) - np.exp(-((np.pi * widths) ** 2) / np.log(16))).max() < 1e-5
    )


@pytest.fixture
def ours(read, tmp_path):
    sources = read(f"{WSCLEAN}\nc1,GAUSSIAN,02:00:00,75.00.00,1,[0],false,,60,20,30\n")
    write_source_list(tmp_path / "ours.txt", sources, 1e9)
    return tmp_path / "ours.txt"


def test_our_lists_state_their_rule_whatever_the_names(ours, read):
    before = read_source_list(str(ours))
    renamed = read(ours.read_text().replace("c1,", "g,"))
    assert renamed.is_absolute.all()
    assert checksum_of(renamed) == checksum_of(before)
    assert np.degrees(renamed.orientation) == pytest.approx([30])


@needs_wsclean
def test_wsclean_restores_our_list(ours, tmp_path):
    header = fits.Header({"BMAJ": 0.003, "BMIN": 0.003, "BPA": 0.0})
    axes = ("RA---SIN", 30, -1e-3, 33), ("DEC--SIN", 75, 1e-3, 33), ("FREQ", 1e9, 1e6, 1)
    for number, values in enumerate(axes, 1):
        for key, value in zip(("CTYPE", "CRVAL", "CDELT", "CRPIX"), values, strict=True):
            header[f"{key}{number}"] = value
    header.update(CUNIT1="deg", CUNIT2="deg")
    fits.writeto(tmp_path / "blank.fits", np.zeros((1, 64, 64), "f4"), header)
    words = ["wsclean", "-restore-list", tmp_path / "blank.fits", ours, tmp_path / "out.fits"]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    subprocess.run(words, check=True, capture_output=True, env=environment)
    image = np.squeeze(fits.getdata(tmp_path / "out.fits"))
    assert image[32, 32] == image.max() > 0
