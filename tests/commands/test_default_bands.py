"""`muffin` makes a band of each channel, unless something else sets the bands."""

from dataclasses import replace

import numpy as np
import pytest
from line_data import CLOUD, REST, channels, flux_near, line_rows, profile
from observations import CELL, SIZE, write_set
from oracles import cube_of

from pfb_faceted import InfoSettings, MuffinSettings, info
from pfb_faceted.cli.config import settings_in
from pfb_faceted.core.communicator import SerialCommunicator
from pfb_faceted.planning.plan import make_plan
from pfb_faceted.planning.spectral_axis import for_lines

FREQUENCY = channels(8)
GRID = {"nx": SIZE, "cell_size": CELL}


def written(path, *frequencies):
    return str(write_set(path, *(line_rows(each, []) for each in frequencies), spectral_frame=1))


def centres(*paths, **options):
    settings = for_lines(MuffinSettings(ms=paths, output_filename="a", **GRID, **options))
    return make_plan(settings, SerialCommunicator()).bands.centre


@pytest.mark.slow
def test_a_line_keeps_its_spectrum(command, tmp_path):
    spectrum = 0.3 * profile(8, 4, 0.7)
    path = write_set(
        tmp_path / "a.ms", line_rows(FREQUENCY, [(spectrum, CLOUD, 1.5)]), spectral_frame=1
    )
    weights = "--spatial-weight", 5e-5, "--spectral-weight", 5e-4, "--no-continuum"
    run = command("muffin", "--ms", path, "--nx", SIZE, "--cell-size", CELL, *weights)
    np.testing.assert_allclose(flux_near(cube_of(run.prefix, "model"), CLOUD), spectrum, atol=0.03)


def test_windows_sets_and_velocities(tmp_path):
    far = FREQUENCY + 5e6
    path = written(tmp_path / "a.ms", far[::-1], FREQUENCY)
    np.testing.assert_allclose(centres(path), np.r_[FREQUENCY, far], rtol=1e-12)
    line = {"velocity_range": (-15, 15), "rest_frequency": REST}
    np.testing.assert_allclose(centres(path, **line), FREQUENCY[3:6], rtol=1e-12)
    assert len(centres(path, nband=2)) == 2
    assert len(centres(path, channels_per_band=4)) == 4
    # A second set whose channels are offset shares one even axis with the first.
    both = centres(path, written(tmp_path / "b.ms", FREQUENCY + 2e4), freq_range=(0, REST + 1e6))
    np.testing.assert_allclose(np.diff(both), [5e4] * 7)


def test_info_estimates_muffin_on_its_own_bands(tmp_path):
    settings = InfoSettings(ms=written(tmp_path / "a.ms", FREQUENCY), **GRID)
    default, each = (info(replace(settings, nband=e)).summary["plan"] for e in (None, 8))
    assert default["nband"] == 1
    assert default["commands"]["muffin"] == pytest.approx(each["commands"]["muffin"])


def test_the_nearest_choice_of_bands_holds(tmp_path):
    (tmp_path / "a.yml").write_text("nband: 2\nnx: 64\nmuffin:\n  channels-per-band: 3\n")

    def values(command, **given):
        every = {"muffin": MuffinSettings, "info": InfoSettings}
        return settings_in(str(tmp_path / "a.yml"), command, every, given)

    assert values("info") == {"nband": "2", "nx": "64"}
    assert values("muffin") == {"channels_per_band": "3", "nx": "64"}
    assert values("muffin", nband=4) == values("info", channels_per_band=1) == {"nx": "64"}
