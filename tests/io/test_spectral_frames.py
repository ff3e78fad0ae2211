"""Spectral frames, resampling, rest frequencies and velocities."""

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import EarthLocation, SkyCoord, SpectralCoord
from astropy.io import fits
from astropy.time import Time
from astropy.utils import iers
from casacore import tables
from observations import Fields, Rows, tracks, write_set
from oracles import LIGHT_SPEED, cube_of

from pfb_faceted.core import doppler

SITE = np.array([-1601185.4, -5041977.5, 3554875.9])
CENTRE = (1.0, 0.3)
REST, WIDTH = 1.4204e9, 2e4
CHANNELS = 1.42e9 + WIDTH * np.arange(32)
LINE, DEVIATION = 1.42031e9, 3e4
GRID = "--nx", 16, "--cell-size", 4, "--weighting", "natural"
EACH = "--channels-per-band", 1
SPRING, AUTUMN = 57800.0, 57982.0


def astropy_factor(days, frame, centre=CENTRE, site=SITE):
    """Return astropy's ratio of a frequency in `frame` to the topocentric one."""
    with iers.conf.set_temp("auto_download", False):
        observer = EarthLocation(*site, unit="m").get_itrs(Time(days, format="mjd"))
        still = {"pm_ra_cosdec": 0 * units.mas / units.yr, "pm_dec": 0 * units.mas / units.yr}
        far = {"distance": 1 * units.Mpc, "radial_velocity": 0 * units.m / units.s}
        target = SkyCoord(*(centre * units.rad), **still, **far)
        seen = SpectralCoord(1.0, "GHz", observer=observer, target=target)
        return float(seen.with_observer_stationary_relative_to(frame).value)


def ours(days, frame, centre=CENTRE, site=SITE):
    towards = SkyCoord(*centre, unit="rad").cartesian.xyz.value
    new, old = (
        doppler.velocity_of(f, 86400 * np.atleast_1d(days), site) for f in (frame, "TOPOCENT")
    )
    return doppler.doppler_factor(new, towards) / doppler.doppler_factor(old, towards)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("frame", "theirs"), [("LSRK", "lsrk"), ("BARYCENT", "icrs"), ("LSRD", "lsrd")]
)
def test_the_factors_are_astropys(frame, theirs):
    generator = np.random.default_rng(0)
    for _ in range(5):
        days = generator.uniform(48000, 59000)
        centre = generator.uniform(0, 2 * np.pi), generator.uniform(-1.4, 1.4)
        difference = ours(days, frame, centre)[0] - astropy_factor(days, theirs, centre)
        assert abs(difference) * LIGHT_SPEED < 5


def epoch(day, *, factor=None, channels=CHANNELS, seconds=1.0):
    """Return rows that see a central point, whose line is at LINE in the LSRK."""
    columns = tracks(antennas=5, times=6)
    columns["TIME"] = 86400 * day + seconds * (columns["TIME"] - 5e9)
    factors = ours(columns["TIME"] / 86400, "LSRK") if factor is None else np.full(60, factor)
    spectra = np.exp(-0.5 * ((np.outer(factors, channels) - LINE) / DEVIATION) ** 2) + 1e-6
    columns["DATA"] = np.repeat(spectra[..., None], 2, axis=2).astype(complex)
    columns["FLAG"] = np.zeros(columns["DATA"].shape, bool)
    columns["WEIGHT"] = np.ones((60, 2))
    return Rows(channels, columns, width=abs(channels[1] - channels[0]))


def write(path, *windows, frame=5):
    write_set(path, *windows, fields=Fields(centres=[CENTRE]), spectral_frame=frame)
    with tables.table(f"{path}/ANTENNA", readonly=False, ack=False) as table:
        table.putcell("POSITION", 0, SITE)
    return path


def spectrum_of(run):
    """Return the frequencies on the cube's axis, the central pixel's values, and the header."""
    header = fits.getheader(f"{run.prefix}-cube-dirty.fits")
    values = np.nan_to_num(cube_of(run.prefix, "dirty")[:, 8, 8])
    return header["CRVAL3"] + header["CDELT3"] * np.arange(len(values)), values, header


def assert_line_is_kept(run, centre=LINE):
    frequency, values, header = spectrum_of(run)
    assert values.sum() * header["CDELT3"] == pytest.approx(
        np.sqrt(2 * np.pi) * DEVIATION, rel=2e-3
    )
    assert abs(np.average(frequency, weights=values) / centre - 1) * LIGHT_SPEED < 10
    assert "misstates" not in run.err


def two_sets(folder):
    paths = (write(folder / f"{day}.ms", epoch(day)) for day in (SPRING, AUTUMN))
    return [word for path in paths for word in ("--ms", path)]


def one_set(folder):
    first, second = epoch(SPRING), epoch(AUTUMN)
    columns = {name: np.concatenate([first[name], second[name]]) for name in first.columns}
    return "--ms", write(folder / "both.ms", first.change(**columns))


def unlike_channels(folder):
    finer = 1.42e9 + WIDTH / 3 * np.arange(96)[::-1]
    return "--ms", write(folder / "a.ms", epoch(SPRING), epoch(AUTUMN, channels=finer))


@pytest.mark.parametrize("data", [two_sets, one_set, unlike_channels])
@pytest.mark.parametrize("bands", [EACH, ("--nband", 32), ("--channels-per-band", 2)])
def test_epochs_give_one_line_and_predict_gives_theirs(data, bands, command, tmp_path):
    given = data(tmp_path)
    run = command("dirty", *given, *GRID, *bands)
    assert_line_is_kept(run)
    assert spectrum_of(run)[2]["SPECSYS"] == "LSRK"
    assert "to LSRK" in run.out

    with fits.open(f"{run.prefix}-cube-dirty.fits") as cube:
        cube[0].data = np.nan_to_num(cube[0].data) * (np.indices((16, 16)) == 8).all(axis=0)
        cube[0].header["BUNIT"] = "Jy/pixel"
        cube.writeto(tmp_path / "model.fits")
    command("predict", *given, "--model", tmp_path / "model.fits")
    with tables.table(str(given[1]), ack=False) as table:
        for row in (0, 59, table.nrows() - 1):
            data, model = (table.getcell(name, row)[:, 0].real for name in ("DATA", "MODEL_DATA"))
            assert model.sum() == pytest.approx(data.sum(), rel=3e-3)
            centres = [np.average(np.arange(len(each)), weights=each) for each in (data, model)]
            assert centres[1] == pytest.approx(centres[0], abs=0.001 * len(data))


def test_none_leaves_two_lines(command, tmp_path):
    run = command("dirty", *two_sets(tmp_path), *GRID, *EACH, "--spectral-frame", "none")
    _, values, header = spectrum_of(run)
    assert values.max() == pytest.approx(0.5, abs=0.03)
    assert header["SPECSYS"] == "TOPOCENT"


@pytest.mark.filterwarnings("ignore")
def test_a_short_track_is_converted_only_on_request(command, tmp_path):
    path = write(tmp_path / "a.ms", epoch(SPRING, seconds=1e-3))
    given = "dirty", "--ms", path, *GRID, *EACH
    np.testing.assert_allclose(spectrum_of(command(*given))[0], CHANNELS, rtol=1e-14)
    assert_line_is_kept(command(*given, "--spectral-frame", "lsrk"))
    run = command(*given, "--spectral-frame", "barycentric")
    assert_line_is_kept(run, LINE * astropy_factor(SPRING, "icrs") / astropy_factor(SPRING, "lsrk"))
    assert spectrum_of(run)[2]["SPECSYS"] == "BARYCENT"
    assert "Resampling" not in run.out


def test_offset_grids_in_one_frame_share_an_axis(command, tmp_path):
    windows = (epoch(SPRING, factor=1, channels=CHANNELS + shift) for shift in (0, 0.4 * WIDTH))
    run = command("dirty", "--ms", write(tmp_path / "a.ms", *windows, frame=1), *GRID, *EACH)
    assert_line_is_kept(run)
    assert len(run.summary["bands"]) == len(CHANNELS)


def test_a_flagged_channel_is_not_resampled(command, tmp_path):
    first, second = epoch(SPRING), epoch(AUTUMN)
    channel = first["DATA"][0, :, 0].real.argmax() + 12
    first["FLAG"][:, channel] = True
    first["DATA"][:, channel] = np.nan
    run = command("dirty", "--ms", write(tmp_path / "a.ms", first, second), *GRID, *EACH)
    assert_line_is_kept(run)
    assert not run.summary["left_out"]["not_finite"]


def test_the_rest_frequency_and_a_selection_by_velocity(command, refusal, tmp_path):
    given = "dirty", *two_sets(tmp_path), *GRID, *EACH, "--velocity-range", -20, "60km/s"
    assert "give --rest-frequency" in refusal(*given)
    for path in given[2:5:2]:
        columns = [tables.makescacoldesc(name, 0) for name in ("SOURCE_ID", "SPECTRAL_WINDOW_ID")]
        columns.append(tables.makearrcoldesc("REST_FREQUENCY", 0.0, ndim=1))
        with tables.table(
            f"{path}/SOURCE", tables.maketabdesc(columns), nrow=3, ack=False
        ) as table:
            table.putcol("SOURCE_ID", [7, 0, 0])
            table.putcol("SPECTRAL_WINDOW_ID", [1, 1, -1])
            table.putcell("REST_FREQUENCY", 0, [5e9])
            table.putcell("REST_FREQUENCY", 2, [REST])
    for more, rest in (((), REST), (("--rest-frequency", "1420.45MHz"), 1.42045e9)):
        frequency, _, header = spectrum_of(command(*given, *more))
        assert header["RESTFRQ"] == rest
        np.testing.assert_allclose(
            LIGHT_SPEED / 1e3 * (1 - frequency / rest)[[-1, 0]], [-20, 60], atol=4.2
        )


def test_velocities_follow_astropys_conventions():
    for name, rule in (("radio", units.doppler_radio), ("optical", units.doppler_optical)):
        frequency = (9000 * units.km / units.s).to_value("Hz", rule(REST * units.Hz))
        assert doppler.frequency_at(9000, REST, name) == pytest.approx(frequency, rel=1e-14)
        assert doppler.velocity_at(frequency, REST, name) == pytest.approx(9000)


def test_what_cannot_be_converted_or_drawn_on_one_axis_is_said(command, refusal, tmp_path):
    path = write(tmp_path / "rest.ms", epoch(SPRING), frame=0)
    assert "frame is SOURCE" in refusal("dirty", "--ms", path, "--spectral-frame", "lsrk")
    assert "leave out --nband" in refusal("dirty", "--ms", path, *EACH, "--nband", 2)
    apart = (epoch(SPRING, channels=CHANNELS[:4] + shift) for shift in (0, 1e6))
    run = command("dirty", "--ms", write(tmp_path / "a.ms", *apart, frame=1), *GRID, *EACH)
    assert "FREQ axis misstates" in run.err
