"""The sky's spectrum within a band."""

import numpy as np
import pytest
from casacore import tables
from observations import write_set
from oracles import cube_of, snr_db
from sources import FIELD, GRID, Source, chi_square, observed, signal_of

CHANNELS = np.linspace(1e9, 1.55e9, 12)
LOBE = Source(3.0, 36, 38, 16, 9, 70, index=-1.3)


def test_each_source_has_its_own_slope(command, tmp_path):
    sources = [*FIELD[:2], LOBE]
    path = write_set(tmp_path / "a.ms", observed(sources, 0.05, CHANNELS))
    run = command("hypersara", "--ms", path, *GRID, "--nband", 3)
    assert chi_square(run) < 1.03
    slope, model = (cube_of(run.prefix, kind)[1] for kind in ("slope", "model"))
    for source, box in zip(sources, [np.s_[10:31, 31:52], np.s_[40:50, 14:24]], strict=False):
        assert slope[box].sum() / model[box].sum() == pytest.approx(source.index, abs=0.1)


@pytest.mark.parametrize("factors", [[1, 0.8, 0.6], [1, 3, 1]], ids=["steps", "line"])
def test_a_sky_that_is_flat_in_each_band_gets_no_slope(factors, command, tmp_path):
    rows = observed([FIELD[0]._replace(index=0)], frequency=CHANNELS)
    noise = observed([], frequency=CHANNELS)["DATA"]
    data = noise + (rows["DATA"] - noise) * np.repeat(factors, 4)[:, None]
    path = write_set(tmp_path / "a.ms", rows.change(DATA=data))
    run = command("hypersara", "--ms", path, *GRID, "--nband", 3)
    assert not cube_of(run.prefix, "slope").any()
    assert chi_square(run) < 1.03


@pytest.mark.parametrize("nband", [1, 2])
def test_a_plane_is_right_for_its_header_however_it_is_flagged(nband, command, tmp_path):
    rows = observed(FIELD[:1], frequency=CHANNELS)
    rows["FLAG"][:, :4] = True
    run = command("hypersara", "--ms", write_set(tmp_path / "a.ms", rows), *GRID, "--nband", nband)
    for band in run.summary["bands"]:
        assert band["flux"] == pytest.approx(FIELD[0].flux_at(band["frequency"]), rel=0.01)


@pytest.mark.parametrize(("nband", "least_db"), [(1, 30), (3, 50)])
def test_predict_interpolates_that_spectrum(nband, least_db, command, tmp_path):
    sources = FIELD[:nband]
    rows = observed(sources, frequency=CHANNELS)
    path = write_set(tmp_path / "a.ms", rows)
    run = command("hypersara", "--ms", path, *GRID, "--nband", nband)
    truth = signal_of(sources, rows["UVW"], CHANNELS).view(float)
    scores = []
    for model in ((f"{run.prefix}-cube-model.fits",), (run.prefix, "--interpolate"), (run.prefix,)):
        command("predict", "--ms", path, "--model", *model)
        with tables.table(str(path), ack=False) as table:
            scores.append(
                snr_db(truth, table.getcol("MODEL_DATA")[..., 0].astype(complex).view(float))
            )
    assert min(scores[1:]) > least_db > scores[0] + 10
