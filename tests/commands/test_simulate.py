import numpy as np
import pytest
from astropy.io import fits
from casacore import tables
from conftest import SHARED, needs_shared
from observations import sky
from oracles import LIGHT_SPEED, predict


def columns(path, *names):
    with tables.table(str(path), ack=False) as table:
        return [table.getcol(name) for name in names]


@pytest.fixture
def sky_file(tmp_path):
    fits.writeto(tmp_path / "sky.fits", sky()[:47])
    return tmp_path / "sky.fits"


def test_data_are_the_direct_sum_plus_the_stated_noise(command, sky_file, tmp_path):
    index = np.linspace(-1, 1, 48) * np.ones((47, 1))
    fits.writeto(tmp_path / "index.fits", index)
    spectra = "--spectral-index", tmp_path / "index.fits", "--curvature", -0.3
    run = command(
        "simulate", "--sky", sky_file, *spectra, "--nchan", 2, "--ntime", 12, "--isnr", 30
    )
    truth, header = fits.getdata(f"{run.prefix}-truth.fits", header=True)
    np.testing.assert_allclose(
        truth[0, 1, 1:], sky()[:47] * 2 ** (index - 0.3 * np.log(2)), rtol=1e-5
    )
    uvw, data, weight = columns(f"{run.prefix}.ms", "UVW", "DATA", "WEIGHT")
    cell = np.radians(header["CDELT2"])
    signal = np.stack(
        [predict(truth[0, n], uvw * (n + 1) * 1e9 / LIGHT_SPEED, cell) for n in (0, 1)], 1
    )
    ratio = np.linalg.norm(signal) / np.linalg.norm(data.mean(axis=2) - signal)
    assert 20 * np.log10(ratio) == pytest.approx(30, abs=0.2)
    assert np.mean(weight[:, None] * np.abs(data - signal[..., None]) ** 2) == pytest.approx(
        2, rel=0.03
    )


def test_the_set_is_valid_and_its_uvw_follow_from_its_antennas(command, sky_file):
    path = f"{command('simulate', '--sky', sky_file, '--ntime', 3, '--dec', 60).prefix}.ms"
    with tables.table(path, ack=False) as table:
        assert set(tables.required_ms_desc()) - set(table.colnames()) <= {
            "_define_hypercolumn_",
            "_keywords_",
            "_private_keywords_",
        }
    uvw, first, second = columns(path, "UVW", "ANTENNA1", "ANTENNA2")
    (positions,) = columns(f"{path}/ANTENNA", "POSITION")
    baselines = positions[second] - positions[first]
    np.testing.assert_allclose(np.linalg.norm(uvw, axis=1), np.linalg.norm(baselines, axis=1))
    # At transit u points east, up to the precession since 2000.
    east = np.cross([0, 0, 1], positions.mean(axis=0))
    np.testing.assert_allclose(
        uvw[351:702, 0], baselines[351:702] @ east / np.linalg.norm(east), atol=300
    )
    assert columns(f"{path}/FEED", "POLARIZATION_TYPE")[0]["array"][:2] == ["R", "L"]


def test_a_truth_cube_simulates_the_same_set_again(command, sky_file, tmp_path):
    first = command(
        "simulate", "--sky", sky_file, "--nchan", 3, "--freq-range", "3GHz", "4GHz", "--ntime", 2
    )
    options = (
        "--sky",
        f"{first.prefix}-truth.fits",
        "--ntime",
        2,
        "--output-filename",
        tmp_path / "$a::b/c",
    )
    command("simulate", *options)
    command("simulate", *options, "--overwrite")
    (tmp_path / "$a::b/c.ms").rename(tmp_path / "again.ms")
    data = [columns(path, "DATA")[0] for path in (f"{first.prefix}.ms", tmp_path / "again.ms")]
    np.testing.assert_allclose(*data, atol=1e-5)


@needs_shared
def test_public_layout_and_sky(command):
    inputs = (
        "--sky",
        SHARED / "data/images/m31_256.fits",
        "--array",
        SHARED / "data/arrays/meerkat.itrf.txt",
    )
    run = command("simulate", *inputs, "--ntime", 2, "--nchan", 1)
    names, diameters = columns(f"{run.prefix}.ms/ANTENNA", "NAME", "DISH_DIAMETER")
    assert (len(names), names[1], diameters[0]) == (64, "M001", 13.5)


def test_bad_input(refusal, sky_file, tmp_path):
    (tmp_path / "local.txt").write_text("0 0 0\n100 0 0\n")
    fits.writeto(tmp_path / "blank.fits", np.full((16, 16), np.nan))
    assert "Cannot read" in refusal("simulate", "--sky", tmp_path / "local.txt")
    assert "blank" in refusal("simulate", "--sky", tmp_path / "blank.fits")
    causes = {
        ("--array", "vla-e"): "vla-a, vla-b",
        ("--array", tmp_path / "local.txt"): "not on the Earth",
        ("--dec", -80): "never rises",
        ("--spectral-index", tmp_path / "blank.fits"): "sky's size",
    }
    for options, cause in causes.items():
        assert cause in refusal("simulate", "--sky", sky_file, *options)
