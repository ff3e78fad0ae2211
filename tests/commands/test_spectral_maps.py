import json

import numpy as np
import pytest
from astropy.io import fits
from cubes import frequency_cards, save, sky_cards
from observations import GRID
from scipy import optimize

FREQUENCY = 1e9 + 1e8 * np.arange(10)
LOGS = np.log(FREQUENCY / 1.4e9)[:, None, None]


def map_of(run, name):
    return np.squeeze(fits.getdata(f"{run.prefix}-{name}.fits"))


def test_index_and_curvature_through_beams_that_differ(command, tmp_path):
    y, x = np.indices((64, 64))
    widths, cube = 8 * 1e9 / FREQUENCY, np.zeros((10, 64, 64))
    sources = [(16, 20, -0.8, -0.3), (45, 40, 0.5, 0.0)]
    for row, column, index, curvature in sources:
        shape = np.exp(
            -np.log(16) * ((y - row) ** 2 + (x - column) ** 2) / widths[:, None, None] ** 2
        )
        cube += shape * np.exp(index * LOGS + curvature * LOGS**2)
    cube[4] = np.nan
    for band, plane in enumerate(cube):
        beam = {"BMAJ": widths[band] / 1800, "BMIN": widths[band] / 1800, "BUNIT": "JY/BEAM"}
        cards = sky_cards(cube.shape), frequency_cards(first=FREQUENCY[band]), beam
        save(tmp_path / f"in-{band:04}-image.fits", plane[None], *cards)
    run = command("spi", "--cube", tmp_path / "in", "--reference-frequency", "1.4GHz")
    for row, column, *truth in sources:
        for name, value in zip(("index", "curvature"), truth, strict=True):
            assert map_of(run, f"spi-{name}")[row, [column, column + 3]] == pytest.approx(
                value, abs=0.01
            )
    command("report", "--run", f"{run.prefix}-spi")
    assert "Curvature" in (run.prefix.parent / "run-spi.html").read_text()


def test_the_errors_are_the_scatter_and_faint_pixels_are_blank(command, tmp_path):
    cube = np.random.default_rng(0).standard_normal((10, 100, 100))
    cube[:, :6] += 20 * np.exp(-0.7 * LOGS)
    path = save(tmp_path / "cube.fits", cube, frequency_cards(step=1e8))
    run = command("spi", "--cube", path, "--reference-frequency", 1.4e9)
    for name, truth in (("intensity", 20), ("index", -0.7), ("curvature", 0)):
        pulls = (map_of(run, f"spi-{name}") - truth) / map_of(run, f"spi-{name}-error")
        assert np.isnan(pulls[6:]).all()
        assert abs(pulls[:6].mean()) < 0.15
        assert pulls[:6].std() == pytest.approx(1, abs=0.15)


def test_the_index_of_a_run(clean_set, command, refusal):
    run = command("hypersara", "--ms", clean_set, *GRID, "--nband", 6)
    maps = command("spi", "--cube", run.prefix, "--threshold", 300, "--no-curvature")
    index = map_of(maps, "spi-index")
    assert np.isfinite(index).sum() > 30
    assert np.nanmax(np.abs(index + 0.7)) < 0.05
    assert np.isnan(map_of(maps, "spi-curvature")).all()
    assert "two or more" in refusal("spi", "--cube", f"{run.prefix}-MFS")


@pytest.fixture
def mixture(tmp_path):
    generator = np.random.default_rng(1)
    spectra = np.exp(np.outer(LOGS, [-2, 0.5]))
    amounts = np.maximum(generator.standard_normal((2, 9, 8)), 0)
    amounts[:, 2, 1], amounts[:, 5, 7] = (1, 0), (0, 1)
    return spectra, amounts, np.tensordot(spectra, amounts, 1)


TABLES = {
    "plain": lambda rows: "\n".join(f"{a} {b}" for _, a, b in rows).encode(),
    "spreadsheet": lambda rows: (
        "\r\n".join(
            [
                "Two spectra",
                "Freq (MHz);halo;core",
                *(f"{f / 1e6};{a};{b}" for f, a, b in rows[::-1]),
            ]
        )
        .replace(".", ",")
        .encode("utf-16")
    ),
    "commented": lambda rows: "\n".join(
        ["# frequency halo core", *(f"{f:E}\t{a}\t{b}" for f, a, b in rows), "# end"]
    ).encode("utf-8-sig"),
}


@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
def test_abundances_are_the_non_negative_fit(table, mixture, command, tmp_path):
    spectra, _, cube = mixture
    cube = (cube + 0.1 * np.random.default_rng(2).standard_normal(cube.shape)).astype("f4")
    (tmp_path / "spectra.txt").write_bytes(table(np.column_stack([FREQUENCY, spectra]).tolist()))
    path = save(tmp_path / "cube.fits", cube, frequency_cards(step=1e8))
    run = command("unmix", "--cube", path, "--spectra", tmp_path / "spectra.txt")
    found, norms = zip(
        *(optimize.nnls(spectra, each) for each in cube.reshape(10, -1).T), strict=True
    )
    np.testing.assert_allclose(map_of(run, "unmix-abundance").reshape(2, -1).T, found, atol=1e-5)
    np.testing.assert_allclose(map_of(run, "unmix-residual").ravel() * 10**0.5, norms, atol=1e-5)


def test_the_spectra_of_pixels(mixture, command, refusal, tmp_path):
    spectra, amounts, cube = mixture
    given = "unmix", "--cube", save(tmp_path / "cube.fits", cube), "--pixels", "1,2"
    run = command(*given, "--pixels", "7,5")
    wanted = amounts * spectra.mean(axis=0)[:, None, None]
    np.testing.assert_allclose(map_of(run, "unmix-abundance"), wanted, atol=1e-5)
    summary = json.loads((run.prefix.parent / "run-unmix-summary.json").read_text())
    assert [each["name"] for each in summary["components"]] == ["pixel 1,2", "pixel 7,5"]
    command("report", "--run", f"{run.prefix}-unmix")
    assert "told apart" in refusal(*given, "--pixels", "1,2")
    assert "outside" in refusal(*given, "--pixels", "8,2")
    (tmp_path / "short.txt").write_text("1 2\n3 4\n")
    assert "2 rows" in refusal(*given[:3], "--spectra", tmp_path / "short.txt")
