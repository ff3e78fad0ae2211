import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from casacore import tables
from conftest import needs_shared
from cubes import frequency_cards, save
from effects import BEAM, CENTRE, gaussian, linear_gains, mosaic, write_dde
from observations import CELL, FREQUENCY, GRID, SIZE, tracks
from oracles import ARCSEC, cube_of, snr_db
from thread_ranks import finish, launch, needs_mpi

from pfb_faceted import DirtySettings
from pfb_faceted.core.column_storage import ColumnStorage
from pfb_faceted.core.communicator import SerialCommunicator
from pfb_faceted.io.instrument.primary_beams import Dishes, pattern_named
from pfb_faceted.operators.measurement.approximate import approximate_operator
from pfb_faceted.operators.measurement.averaging import Averager, small_cells
from pfb_faceted.operators.measurement.operator import operator_of
from pfb_faceted.pipeline import run as running
from pfb_faceted.planning.memory_estimate import load_of
from pfb_faceted.planning.plan import make_plan

SEVEN = [(0, 0), *(50 * np.array([np.cos(a), np.sin(a)]) for a in np.arange(6) * np.pi / 3)]
CENTRED = ("--phase-centre", *np.degrees(CENTRE))


def sources(size, places, indices, frequency=FREQUENCY):
    """Return a cube of blobs with 1 Jy each at 1 GHz."""
    y, x = np.indices((size, size))
    blobs = np.array([np.exp(-((y - a) ** 2 + (x - b) ** 2) / 2) for a, b in places])
    blobs *= blobs > 1e-3
    spectra = (frequency[:, None] / 1e9) ** np.array(indices)
    return np.tensordot(spectra, blobs / blobs.sum(axis=(1, 2), keepdims=True), 1)


def check_sources(model, places, indices, frequency=FREQUENCY):
    for (y, x), index in zip(places, indices, strict=True):
        flux = model[:, y - 4 : y + 5, x - 4 : x + 5].sum(axis=(1, 2))
        np.testing.assert_allclose(flux, (frequency / 1e9) ** index, rtol=0.03)
        assert np.polyfit(np.log(frequency), np.log(flux), 1)[0] == pytest.approx(index, abs=0.1)


@pytest.mark.parametrize("slope", [0.02, 0.3])
def test_the_operator_is_the_measurement_equation_and_has_its_adjoint(slope, tmp_path):
    generator, (table, gain) = np.random.default_rng(0), linear_gains(0.2, slope)
    sky = (generator.random((1, 90, 120)) > 0.99) * generator.random((90, 120), np.float32)
    aims = [(0, 0), (150, -60), (-170, 90)]
    path = mosaic(tmp_path / "m.ms", sky, aims, 1e-9, [1.3e9], gain, metres=1500.0)
    with tables.table(str(path), readonly=False, ack=False) as table_:
        swap = "ANTENNA1=11, ANTENNA2=3, UVW=-UVW, DATA=CONJ(DATA)"
        tables.taql(f"UPDATE $1 SET {swap} WHERE ANTENNA1==3 && ANTENNA2==11", tables=[table_])
    given = {"ms": path, "beam": BEAM[1], "dde_table": write_dde(tmp_path / "g", table, tracks())}
    grid = {"nx": 120, "ny": 90, "cell_size": CELL, "phase_centre": CENTRED[1:]}
    plan = make_plan(DirtySettings(output_filename="x", **given, **grid), SerialCommunicator())
    visibilities = plan.data_source.read(
        {0: SerialCommunicator()}, ColumnStorage, SerialCommunicator()
    )[0]
    assert max(each.box.size for each in visibilities.effects.footprints) < 0.4 * sky.size
    exact, cells = (
        operator_of(plan.grid, visibilities, 1).at(1e-5),
        Averager(visibilities, small_cells(plan.grid, visibilities)),
    )
    quick, seen = (
        approximate_operator(plan.grid, cells, 1)[0],
        sky[0] * visibilities.effects.sensitivity,
    )
    assert (
        np.abs(exact.forward(seen) - visibilities.vis).max() < 1e-4 * np.abs(visibilities.vis).max()
    )
    means = cells.mean(visibilities.vis, visibilities.weight)[0]
    assert np.linalg.norm(quick.forward(seen) - means) < 0.2 * np.linalg.norm(means)
    for operator in (exact, quick):
        there, back = operator.forward(seen), np.zeros_like(seen)
        values = there + generator.standard_normal(2 * len(there), np.float32).view(np.complex64)
        operator.add_adjoint(values, back)
        assert np.vdot(values, there).real == pytest.approx(np.vdot(back, seen), rel=1e-4)


@pytest.mark.each_cpu_level
@pytest.mark.slow
def test_a_source_at_half_power_has_its_true_flux_and_spectrum(command, tmp_path):
    places, indices = [(24, 35), (14, 19), (25, 22)], [-0.8, 0.4, 0]
    truth = sources(SIZE, places, indices)
    path = mosaic(tmp_path / "one.ms", truth, [(0, 0)], 0.01)
    run = command(
        "hypersara", "--ms", path, *GRID, "--nband", 6, *BEAM, "--model-column", "MODEL_DATA"
    )
    check_sources(cube_of(run.prefix, "model"), places, indices)
    beam, image, true = (cube_of(run.prefix, kind) for kind in ("beam", "image", "image-pb"))
    assert beam[2, 24, 35] == pytest.approx(gaussian(44 * ARCSEC, FREQUENCY[2]), 1e-4)
    assert 0.45 < beam[2, 24, 35] < 0.6
    np.testing.assert_array_equal(np.isnan(image), beam < 0.1)
    np.testing.assert_allclose(true * beam, image, rtol=1e-5)
    again = command("restore", "--model", run.prefix)
    np.testing.assert_allclose(cube_of(again.prefix, "image-pb"), true, atol=1e-4)
    index = fits.getdata(f"{command('spi', '--cube', run.prefix).prefix}-spi-index.fits")[0, 0]
    np.testing.assert_allclose(index[tuple(np.transpose(places))], indices, atol=0.1)
    left = command(
        "dirty", "--ms", path, *GRID, "--nband", 6, *BEAM, "--data-column", "DATA-MODEL_DATA"
    )
    assert np.abs(cube_of(left.prefix, "dirty")).max() < 0.01
    command("report", "--run", run.prefix)
    if shutil.which("fitsverify"):
        subprocess.run(
            ["fitsverify", "-q", "-e", *run.prefix.parent.glob("*beam.fits")], check=True
        )


@pytest.mark.each_cpu_level
def test_an_earlier_runs_beam_is_not_applied(clean_set, command, tmp_path):
    given = "--ms", clean_set, *GRID, "--nband", 2, "--output-filename", tmp_path / "run"
    command("dirty", *given, *BEAM)
    run = command("hypersara", *given, "--overwrite")
    again = command("restore", "--model", run.prefix)
    assert snr_db(cube_of(run.prefix, "image"), cube_of(again.prefix, "image")) > 80
    maps = command("spi", "--cube", run.prefix)
    assert fits.getdata(f"{maps.prefix}-spi-index.fits")[0, 0, 36, 32] == pytest.approx(
        -0.7, abs=0.1
    )


@pytest.fixture(scope="module")
def seven(tmp_path_factory):
    places, indices = [(32, 32), (38, 26), (21, 39), (33, 52), (49, 36)], [0, -1, 0.5, -0.7, -0.3]
    truth, folder = sources(64, places, indices, FREQUENCY[::2]), tmp_path_factory.mktemp("seven")
    return (
        mosaic(folder / "m.ms", truth, SEVEN, 0.01, FREQUENCY[::2], antennas=16, times=12),
        truth,
        places,
        indices,
    )


@pytest.mark.each_cpu_level
def test_a_mosaic_of_seven(seven, command):
    path, _, places, indices = seven
    run = command("hypersara", "--ms", path, "--nx", 64, "--cell-size", CELL, *BEAM)
    check_sources(cube_of(run.prefix, "model"), places, indices, FREQUENCY[::2])
    image = cube_of(run.prefix, "image-pb")[0]
    assert np.ptp(image[tuple(np.transpose(places))]) < 0.05 * np.nanmax(image)
    assert all(band["reduced_chi_square"] < 1.1 for band in run.summary["bands"])


@needs_mpi
@pytest.mark.each_cpu_level
@pytest.mark.slow
def test_ranks_share_a_band_of_a_mosaic(seven, command, tmp_path):
    given = (
        "sara",
        "--ms",
        seven[0],
        "--nx",
        64,
        "--cell-size",
        CELL,
        "--nband",
        1,
        "--max-cycles",
        3,
    )
    finish(launch(3, *given, *BEAM, "--fields", "0~3", "--output-filename", tmp_path / "run"))
    alone = command(*given, *BEAM, "--fields", "0~3")
    assert snr_db(cube_of(alone.prefix, "model"), cube_of(tmp_path / "run", "model")) > 60


@pytest.mark.each_cpu_level
def test_a_streamed_mosaic_gives_the_same(seven, command, monkeypatch):
    given = "sara", "--ms", seven[0], "--nx", 64, "--cell-size", CELL, *BEAM, "--fields", "0~1"
    given = *given, "--cold-start", "--max-cycles", 3, "--iterations", 4
    held = command(*given)
    monkeypatch.setattr(running, "load_of", lambda *a: replace(load_of(*a), batch=1000))
    streamed = command(*given)
    assert streamed.summary["plan"]["streamed"]
    assert snr_db(cube_of(held.prefix, "model"), cube_of(streamed.prefix, "model")) > 60


def test_predict_applies_each_fields_beam(command, tmp_path):
    truth = sources(96, [(40, 30), (60, 70)], [0, -1], FREQUENCY[:2])
    path = mosaic(tmp_path / "m.ms", truth, [(70, -20), (-60, 30)], 1e-9, FREQUENCY[:2])
    axes = {
        "CTYPE1": "RA---SIN",
        "CTYPE2": "DEC--SIN",
        "CDELT1": -CELL / 3600,
        "CDELT2": CELL / 3600,
    }
    centre = {"CRPIX1": 49, "CRPIX2": 49, "CRVAL1": CENTRED[1], "CRVAL2": CENTRED[2]}
    model = save(tmp_path / "model.fits", truth, axes, centre, frequency_cards(step=1e8))
    command("predict", "--ms", path, "--model", model, *BEAM)
    with tables.table(str(path), ack=False) as table:
        np.testing.assert_allclose(table.getcol("MODEL_DATA"), table.getcol("DATA"), atol=1e-4)


def test_patterns(tmp_path):
    from katbeam import JimBeam

    angles, none = np.radians([0, 0.1, 0.35]), np.zeros(3)
    assert pattern_named("VLA")(np.radians([21 / 60]), 0, 1e9, None) == pytest.approx(0.5, abs=0.01)
    assert pattern_named("airy")(np.array([1.2197 * 0.299792 / 12]), 0, 1e9, Dishes(12, 12)) < 1e-6
    wanted = JimBeam("MKAT-AA-L-JIM-2020").I(np.degrees(angles), none, 1400)
    np.testing.assert_allclose(pattern_named("meerkat")(angles, none, 1.4e9, Dishes()), wanted)
    y, x = np.indices((41, 41))
    cube = np.array([1, 0.5])[:, None, None] * (1 + 0.01 * (x - 20) + 0.002 * (y - 20))
    axes = {"CDELT1": -0.05, "CDELT2": 0.05, "CRPIX1": 21, "CRPIX2": 21}, frequency_cards(step=1e9)
    lopsided = 0.75 * (1 - 0.16 * np.degrees(angles))
    path = save(tmp_path / "beam.fits", cube, *axes)
    np.testing.assert_allclose(
        pattern_named(str(path))(angles, angles, 1.5e9, None), lopsided, 1e-6
    )
    for name in ("rr_re", "rr_im", "ll_re", "ll_im"):
        save(tmp_path / f"e_{name}.fits", np.sqrt(cube / 2), *axes)
    jones = pattern_named(str(tmp_path / "e_$(corr)_$(reim).fits"))
    np.testing.assert_allclose(jones(angles, angles, 1.5e9, None), lopsided, 1e-6)


def test_refusals(seven, clean_set, refusal, tmp_path):
    assert "airy, gaussian" in refusal("dirty", "--ms", clean_set, "--beam", "guassian")
    assert "several fields" in refusal("dirty", "--ms", seven[0])
    far = mosaic(tmp_path / "far.ms", sources(16, [(8, 8)], [0]), [(0, 0), (9000, 0)], 1.0, times=2)
    assert "meets no other" in refusal("dirty", "--ms", far, *BEAM)
    assert "No beam reaches" in refusal(
        "dirty", "--ms", clean_set, *GRID, *BEAM, "--phase-centre", 50, 30
    )
    assert "CDELT1" in refusal(
        "dirty", "--ms", clean_set, "--beam", save(tmp_path / "b.fits", np.eye(9))
    )


@needs_shared
def test_a_real_mosaic_is_gridded_on_one_grid(public_set, command):
    path, _ = public_set("alma_antennae_mosaic")
    run = command(
        "dirty",
        "--ms",
        path,
        "--beam",
        "gaussian:12",
        "--nband",
        1,
        "--nx",
        400,
        "--cell-size",
        0.25,
    )
    beam = cube_of(run.prefix, "beam")[0]
    assert (beam > 0.5).sum() * 0.25**2 > 6 * np.pi * 8.5**2
    assert beam[200, 200] > 0.5
