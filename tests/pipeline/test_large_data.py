"""Streaming, and dimensionality reduction."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from observations import CELL, GRID, SIZE, observe, sky, spectrum, write_set
from oracles import ARCSEC, cube_of, fourier_matrix, snr_db
from scipy import ndimage
from thread_ranks import finish, launch, needs_mpi, visibilities_of

from pfb_faceted import ReduceSettings, reduce
from pfb_faceted.core.communicator import SerialCommunicator
from pfb_faceted.core.geometry import ImageGrid
from pfb_faceted.operators.measurement.operator import operator_of
from pfb_faceted.operators.measurement.reduction import reduce_band, visibilities_from
from pfb_faceted.parallel.assignment import Ranks, assign
from pfb_faceted.pipeline import run as running
from pfb_faceted.planning.memory_estimate import Job, load_of

CHANNELS = np.linspace(1.4e9, 1.41e9, 8)
EXTENDED = sky()
EXTENDED[36, 32] = 0


@pytest.fixture(scope="module")
def dense(tmp_path_factory):
    """Two bands of 18 samples a pixel with weights that are 100 times too low, and their store."""
    folder, rows = (
        tmp_path_factory.mktemp("dense"),
        observe(EXTENDED, frequency=CHANNELS, times=160, noise=0.1),
    )
    path = write_set(
        folder / "dense.ms", replace(rows.change(WEIGHT=rows["WEIGHT"] / 100), width=1.5e6)
    )
    grid = {"nx": SIZE, "cell_size": CELL, "nband": 2}
    return path, reduce(ReduceSettings(ms=path, output_filename=folder / "dense", **grid))


@pytest.fixture
def streaming(monkeypatch):
    """A set that outgrows the interpreter is too slow for a test, so force small batches."""
    return lambda: monkeypatch.setattr(
        running, "load_of", lambda *a: replace(load_of(*a), batch=700)
    )


@pytest.mark.parametrize(("name", "kind"), [("hypersara", "model"), ("dirty", "dirty")])
@pytest.mark.each_cpu_level
def test_streaming_changes_nothing(name, kind, clean_set, command, streaming):
    options = name, "--ms", clean_set, *GRID, "--nband", 2
    held = command(*options)
    streaming()
    streamed = command(*options)
    assert [run.summary["plan"]["streamed"] for run in (held, streamed)] == [False, True]
    assert snr_db(cube_of(held.prefix, kind), cube_of(streamed.prefix, kind)) > 60
    names = [sorted(path.name for path in run.prefix.parent.iterdir()) for run in (held, streamed)]
    assert names[0] == names[1]


def test_samples_are_streamed_only_if_they_must_be():
    counts = np.full(4, 10**9)
    job = Job("fast", assign([[0, 1, 2, 3]], counts, (512, 512), Ranks()), counts)
    assert load_of(0, job, 2).batch is None
    assert load_of(0, job, 2, budget=1e9).memory <= 1e9
    assert load_of(0, replace(job, task="pdfb"), 2, budget=1e9).batch is None


def test_memory_and_scratch_refusals(clean_set, refusal, streaming, tmp_path):
    options = "hypersara", "--ms", clean_set, *GRID
    assert "more than --max-memory" in refusal(*options, "--max-memory", "10MB")
    assert "reduce them first" in refusal(*options, "--max-memory", "0.01", "--solver", "pdfb")
    streaming()
    assert "--scratch" in refusal(*options, "--scratch", tmp_path / "missing")


@pytest.mark.parametrize(("seed", "w"), [(0, 0), (1, 0), (2, 3e3)])
def test_the_holographic_operator_gives_each_cells_mean(seed, w):
    """It is exact for one w, and for any sky."""
    generator, grid = np.random.default_rng(seed), ImageGrid(16, 22, 20 * ARCSEC * 3)
    uvw = generator.uniform(-0.4999, 0.4999, (6000, 3)) / grid.cell
    uvw[:2000] *= 0.05
    uvw[:, 2] = w * np.sign(uvw[:, 1])
    image, weight = generator.standard_normal(grid.shape), generator.uniform(0.1, 5, len(uvw))
    vis = fourier_matrix(uvw, grid.shape, grid.cell) @ image.ravel()
    reduced = reduce_band(grid, visibilities_of(uvw, vis.astype("c8"), weight.astype("f4")), 1)
    visibilities = visibilities_from(grid, reduced.cells, np.zeros((1, 4)), 0, SerialCommunicator())
    operator = operator_of(grid, visibilities, 1)
    forward = operator.forward(image.astype("f4"), 1e-5)
    assert np.linalg.norm(forward - visibilities.vis) < 1e-4 * np.linalg.norm(visibilities.vis)
    back = operator.adjoint(visibilities.vis.__getitem__, 1e-5)
    assert np.vdot(forward, visibilities.vis).real == pytest.approx(np.vdot(image, back), rel=1e-5)
    assert reduced.w_error < 1e-6


def test_the_store_is_small_and_its_noise_is_white(dense):
    storage = dense[1].files[0]
    manifest = json.loads((storage / "pfb-faceted.json").read_text())
    assert manifest["format_version"] == 1
    for band in manifest["bands"]:
        (block,) = band["blocks"]
        assert band["samples"] >= max(16 * SIZE**2, 10 * band["cells"])
        assert band["kept_share"] == 1
        assert block["variance"] == pytest.approx(2 / 100, rel=0.05)
        assert 1 < block["bound"] / (block["variance"] * band["cells"]) ** 0.5 < 1.1


def test_a_store_is_imaged_as_well_as_its_set(dense, command, tmp_path):
    moved = shutil.copytree(dense[1].files[0], tmp_path / "elsewhere")
    runs = [command("hypersara", "--ms", path, *GRID, "--nband", 2) for path in (dense[0], moved)]
    truth = spectrum(CHANNELS.reshape(2, -1).mean(axis=1))[:, None, None] * EXTENDED
    for blur in (0, 1.5):
        whole, reduced = (
            snr_db(*(ndimage.gaussian_filter(c, blur, axes=(1, 2)) for c in (truth, model)))
            for model in (cube_of(run.prefix, "model") for run in runs)
        )
        assert reduced > whole - 1 > (30 if blur else 15)
    assert runs[1].summary["beam"] == pytest.approx(runs[0].summary["beam"], rel=0.1)
    assert "2 bands" in command("info", "--ms", moved).out


def test_pdfb_meets_the_stored_bounds(dense, command):
    options = "--solver", "pdfb", "--fixed-bounds", "--reweights", 0, "--iterations", 400
    run = command("sara", "--ms", dense[1].files[0], *options)
    for band, stored in zip(run.summary["bands"], dense[1].summary["bands"], strict=True):
        norm = (2 * band["samples"] * band["reduced_chi_square"]) ** 0.5
        assert norm == pytest.approx(stored["blocks"][0]["bound"], rel=0.05)


def test_keep_drops_the_lightest_cells(dense, command, streaming):
    streaming()
    prefix = command("reduce", "--ms", dense[0], *GRID, "--nband", 2, "--keep", 0.85).prefix
    whole, part = (
        np.load(f"{storage}/0000.npy") for storage in (dense[1].files[0], f"{prefix}.reduced")
    )
    assert part["weight"].sum() / whole["weight"].sum() == pytest.approx(0.85, abs=0.005)
    assert part["weight"].min() >= np.sort(whole["weight"])[-len(part)] * 0.9999


def test_a_wide_field_is_warned_of(command, tmp_path):
    path = write_set(tmp_path / "wide.ms", observe(cell=400, metres=15, frequency=CHANNELS))
    run = command("reduce", "--ms", path, "--nx", 192, "--cell-size", 400)
    assert "w-term" in run.err
    assert "w-term" in command("dirty", "--ms", f"{run.prefix}.reduced").err


def test_store_refusals(dense, refusal, tmp_path):
    storage = shutil.copytree(dense[1].files[0], tmp_path / "copy")
    assert "another --nx" in refusal("sara", "--ms", storage, "--nx", 64)
    assert "another --scans" in refusal("sara", "--ms", storage, "--scans", 1)
    assert "with other data" in refusal("sara", "--ms", storage, "--ms", dense[0])
    assert "already" in refusal("reduce", "--ms", storage)
    (storage / "0001.npy").write_bytes((storage / "0001.npy").read_bytes()[:999])
    assert "cannot be read" in refusal("sara", "--ms", storage)
    manifest = storage / "pfb-faceted.json"
    manifest.write_text(manifest.read_text().replace('"format_version": 1', '"format_version": 2'))
    assert "upgrade" in refusal("sara", "--ms", storage)


@needs_mpi
@pytest.mark.each_cpu_level
@pytest.mark.slow
def test_ranks_reduce_and_image_alike(dense, command, tmp_path):
    prefix = tmp_path / "spread"
    finish(launch(3, "reduce", "--ms", dense[0], *GRID, "--nband", 2, "--output-filename", prefix))
    finish(launch(3, "hypersara", "--ms", f"{prefix}.reduced", "--output-filename", prefix))
    alone = command("hypersara", "--ms", dense[1].files[0])
    assert snr_db(cube_of(alone.prefix, "model"), cube_of(prefix, "model")) > 60
