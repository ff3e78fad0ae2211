"""Reading and predicting Q, U and V: against direct sums, WSClean and astropy."""

import shutil
import subprocess

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import AltAz, EarthLocation, SkyCoord
from astropy.io import fits
from astropy.time import Time
from astropy.utils import iers
from casacore import tables
from conftest import needs_wsclean
from gains import GRID as SIMULATED_GRID
from gains import corrupt, write_gains
from observations import CELL, GRID, SIZE, observe, write_set
from oracles import ARCSEC, LIGHT_SPEED, cube_of, dirty_pixels
from polarised_data import (
    CIRCULAR,
    FREQUENCY,
    LINEAR,
    polarised_rows,
    simulated_polarised,
    source,
)

SKY = [source(1.0, (30.4, 14.7), 0, 0.3, 20, 9, -0.1), source(2.0, (18, 29), 2, 0.2, -50, 0, 0.05)]
NATURAL = "--weighting", "natural"
# Each parameter's correlations, with their factors.
TERMS = {
    "Q": {"XX": 0.5, "YY": -0.5, "RL": 0.5, "LR": 0.5},
    "U": {"XY": 0.5, "YX": 0.5, "RL": -0.5j, "LR": 0.5j},
    "V": {"XY": -0.5j, "YX": 0.5j, "RR": 0.5, "LL": -0.5},
}


def column(path, name):
    with tables.table(str(path), ack=False) as table:
        return table.getcol(name)


@pytest.mark.parametrize(
    "names", [LINEAR, CIRCULAR, ("LL", "RL", "RR", "LR"), ("YX", "XX", "YY", "XY")]
)
def test_dirty_images_are_direct_sums_under_their_own_flags(names, command, tmp_path):
    rows = polarised_rows(SKY, names)
    generator = np.random.default_rng(1)
    rows["FLAG"][...] = generator.random(rows["FLAG"].shape) < 0.2
    rows["WEIGHT"][...] *= generator.uniform(0.3, 3, rows["WEIGHT"].shape)
    # Swapping a row's antennas conjugates it and swaps its cross-hands.
    swapped = {name: values.copy() for name, values in rows.columns.items()}
    at = generator.random(len(rows["UVW"])) < 0.4
    order = [names.index(name[::-1]) for name in names]
    swapped["ANTENNA1"][at], swapped["ANTENNA2"][at] = rows["ANTENNA2"][at], rows["ANTENNA1"][at]
    swapped["UVW"][at] *= -1
    for name in ("DATA", "FLAG", "WEIGHT"):
        swapped[name][at] = rows[name][at][..., order]
    swapped["DATA"][at] = swapped["DATA"][at].conj()
    path = write_set(tmp_path / "a.ms", rows.change(**swapped))
    run = command("dirty", "--ms", path, *GRID, "--nband", 1, *NATURAL, "--pol", "V,u,Q")
    uvw = rows["UVW"][:, None] * FREQUENCY[:, None] / LIGHT_SPEED
    pixels = generator.integers(0, SIZE, (2, 40))
    for code, (stokes, terms) in enumerate(TERMS.items(), 2):
        used = [index for index, name in enumerate(names) if name in terms]
        values = rows["DATA"][..., used] @ [terms[names[index]] for index in used]
        weight = (
            4 / np.sum(1 / rows["WEIGHT"][:, None, used], -1) * ~rows["FLAG"][..., used].any(-1)
        )
        flat = uvw.reshape(-1, 3), values.ravel(), weight.ravel()
        expected = dirty_pixels(*flat, *pixels, (SIZE, SIZE), CELL * ARCSEC)
        image, header = fits.getdata(f"{run.prefix}-{stokes}-dirty.fits", header=True)
        assert np.abs(image[0, 0][*pixels] - expected).max() < 1e-4 * np.abs(image).max()
        assert header["CRVAL4"] == code
        assert run.summary["stokes"][stokes]["bands"][0]["samples"] == np.count_nonzero(weight)
    assert (run.prefix.parent / "run-psf.fits").exists()


@needs_wsclean
@pytest.mark.parametrize("feeds", ["linear", "circular"])
@pytest.mark.slow
def test_images_names_and_predictions_are_wscleans(feeds, command, tmp_path, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    path = simulated_polarised(tmp_path, feeds=feeds, rotation_measure=15)
    line = (
        "wsclean -size 64 64 -scale 4asec -channels-out 2 -weight natural -use-wgridder -pol IQUV"
        " -wgridder-accuracy 1e-6 -no-small-inversion -padding 1"
    )
    cleaning = "-weighting-rank-filter 0 -niter 50 -no-update-model-required -name ws"
    subprocess.run(
        [*f"{line} {cleaning}".split(), path], cwd=tmp_path, check=True, capture_output=True
    )
    run = command("dirty", "--ms", path, *SIMULATED_GRID, *NATURAL, "--pol", "IQUV")
    for theirs in [*tmp_path.glob("ws-*-dirty.fits"), *tmp_path.glob("ws-0*-psf.fits")]:
        ours = run.prefix.with_name(theirs.name.replace("ws", "run"))
        assert fits.getval(ours, "CRVAL4") == fits.getval(theirs, "CRVAL4")
        images = fits.getdata(ours), fits.getdata(theirs)
        assert np.abs(np.subtract(*images)).max() < 2e-3 * np.abs(images[1]).max()
    given = "predict", "--ms", path, "--model", tmp_path / "ws", "--pol", "IQUV"
    command(*given, "--model-column", "OURS")
    subprocess.run(
        [*f"{line} -predict -name ws".split(), path], cwd=tmp_path, check=True, capture_output=True
    )
    ours, theirs = column(path, "OURS"), column(path, "MODEL_DATA")
    assert np.abs(theirs[..., 1]).max() > 0.05 * np.abs(theirs).max()
    assert np.abs(ours - theirs).max() < 1e-3 * np.abs(theirs).max()
    for name in run.prefix.parent.glob("*-cube-*.fits") if shutil.which("fitsverify") else ():
        subprocess.run(["fitsverify", "-q", "-e", name], check=True)


@pytest.mark.slow
def test_full_jones_gains_are_undone_in_all_four(command, tmp_path):
    path = simulated_polarised(tmp_path, isnr=120)
    given = "dirty", "--ms", path, *SIMULATED_GRID, "--pol", "IQUV", "--weighting", "natural"
    before = command(*given)
    write_gains(tmp_path / "gains.qc/G", path, corrupt(path, 0.05))
    raw, corrected = command(*given), command(*given, "--gain-table", tmp_path / "gains.qc/G")
    for stokes in "IQUV":
        true, wrong, right = (
            cube_of(e.prefix, f"{stokes}-dirty") for e in (before, raw, corrected)
        )
        # The gains change the weights, and so the sidelobes.
        assert np.abs(right - true).max() < 0.02 * np.abs(true).max()
        assert stokes != "V" or np.abs(wrong - true).max() > 0.1 * np.abs(true).max()


def parallactic_angles(path):
    """Return each row's, for both antennas: the position angle of the zenith at the source."""
    with tables.table(f"{path}/FIELD", ack=False) as table:
        centre = SkyCoord(*table.getcell("PHASE_DIR", 0)[0], unit="rad")
    times, at = np.unique(column(path, "TIME"), return_inverse=True)
    sites = EarthLocation.from_geocentric(*column(f"{path}/ANTENNA", "POSITION").T, unit="m")
    with iers.conf.set_temp("auto_download", False):
        frame = AltAz(obstime=Time(times[:, None] / 86400, format="mjd"), location=sites)
        up = np.full(frame.shape, 90) * units.deg
        angles = centre.position_angle(SkyCoord(az=0 * up, alt=up, frame=frame).icrs).rad
    return [angles[at, column(path, name)] for name in ("ANTENNA1", "ANTENNA2")]


@pytest.mark.parametrize("feeds", ["linear", "circular"])
@pytest.mark.slow
def test_data_in_the_feeds_frame_are_turned_only_on_request(feeds, command, tmp_path):
    path = simulated_polarised(tmp_path, feeds=feeds, isnr=120, dec=10, hours=6)
    given = "dirty", "--ms", path, *SIMULATED_GRID, "--pol", "IQUV", *NATURAL
    before = command(*given)
    tables.taql(f"update {path}/FEED set RECEPTOR_ANGLE=[0.3, 0.3+pi()/2]")
    turns = [(each + 0.3)[:, None, None, None] for each in parallactic_angles(path)]
    if feeds == "linear":
        first, second = (np.cos(q) * np.eye(2) + np.sin(q) * [[0, 1], [-1, 0]] for q in turns)
    else:
        first, second = (np.exp(1j * q * [[-1, 0], [0, 1]]) * np.eye(2) for q in turns)
    data = column(path, "DATA")
    turned = (first @ data.reshape(*data.shape[:2], 2, 2) @ second.conj().mT).reshape(data.shape)
    with tables.table(str(path), readonly=False, ack=False) as table:
        table.putcol("DATA", turned)
    plain, corrected = command(*given), command(*given, "--parallactic")
    scale = np.abs(cube_of(before.prefix, "Q-dirty")).max()
    for stokes in "IQUV":
        true, wrong, right = (
            cube_of(e.prefix, f"{stokes}-dirty") for e in (before, plain, corrected)
        )
        assert np.abs(right - true).max() < 2e-3 * scale
        assert (np.abs(wrong - true).max() > 0.1 * scale) == (stokes in "QU")
    for stokes in "IQUV":
        (tmp_path / f"sim-{stokes}-truth.fits").rename(tmp_path / f"sky-{stokes}-model.fits")
    command("predict", "--ms", path, "--model", tmp_path / "sky", "--pol", "IQUV", "--parallactic")
    assert np.abs(column(path, "MODEL_DATA") - turned).max() < 2e-3 * np.abs(turned).max()
    left = command(*given, "--parallactic", "--data-column", "DATA-MODEL_DATA")
    assert np.abs(cube_of(left.prefix, "U-dirty")).max() < 2e-3 * scale


@pytest.mark.slow
def test_two_correlations_give_what_they_can(command, refusal, tmp_path):
    path = write_set(tmp_path / "a.ms", polarised_rows(SKY, ("XX", "YY")))
    assert command("dirty", "--ms", path, *GRID, "--pol", "IQ").summary["stokes"].keys() == {
        "I",
        "Q",
    }
    alone = command("hypersara", "--ms", path, *GRID, "--pol", "Q").prefix
    assert fits.getval(f"{alone}-cube-model.fits", "CRVAL4") == 2
    command("predict", "--ms", path, "--model", alone, "--pol", "Q", "--interpolate")
    command("restore", "--model", alone, "--pol", "Q")
    command("report", "--run", alone)
    for name in ("dirty", "hypersara", "info"):
        assert "Stokes U needs XY and YX" in refusal(name, "--ms", path, *GRID, "--pol", "QU")
    assert "--parallactic" in refusal("dirty", "--ms", path, *GRID, "--pol", "Q", "--parallactic")


@pytest.mark.slow
def test_what_cannot_do_polarisation_says_so(command, refusal, tmp_path):
    rows = polarised_rows(SKY)
    given = "--ms", write_set(tmp_path / "a.ms", rows), *GRID, "--pol", "IQU"
    for words in (
        ("muffin",),
        ("reduce",),
        ("hypersara", "--mds"),
        ("sara", "--solver", "pdfb"),
    ):
        assert "Stokes I alone" in refusal(*words, *given)
    store = f"{command('reduce', *given[:-2]).prefix}.reduced"
    assert "Stokes I alone" in refusal("dirty", "--ms", store, "--pol", "V")
    assert "IQUV" in refusal("dirty", *given[:-1], "XX")
    assert "ANTENNA" in refusal("dirty", *given, "--parallactic")
    model = command("hypersara", "--ms", write_set(tmp_path / "i.ms", observe()), *GRID).prefix
    assert "Q-model.fits" in refusal("predict", *given[:2], "--pol", "IQ", "--model", model)
    cube = f"{model}-cube-model.fits"
    assert "no plane of Stokes Q" in refusal("predict", *given[:2], "--pol", "Q", "--model", cube)
    rows["FLAG"][..., 1] = True
    flagged = write_set(tmp_path / "b.ms", rows)
    assert "Stokes U are wholly flagged" in refusal("dirty", "--ms", flagged, *given[2:])
    assert "leakage" in command("dirty", *given, "--beam", "gaussian").err
    assert "muffin" not in command("info", *given).out
