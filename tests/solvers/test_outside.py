"""The search beyond the image finds every source that there is, and no other."""

import numpy as np
import pytest
from effects import rows_of
from observations import tracks, write_set
from sources import FIELD, GRID, SIZE, Source, assert_found, chi_square, signal_of, table_of

FREQUENCY = np.linspace(1e9, 1.1e9, 4)
LOBE = Source(5.0, 40, 20, 12, 12)


@pytest.fixture
def image(command, tmp_path):
    def run(sources, columns, degrees=0, seed=0):
        signal = signal_of(sources, columns["UVW"], FREQUENCY)
        phases = np.random.default_rng(seed).normal(0, np.radians(degrees), (5, 40))
        first, second = (phases[columns["SCAN_NUMBER"], columns[f"ANTENNA{n}"]] for n in (1, 2))
        signal *= np.exp(1j * (first - second))[:, None]
        path = write_set(tmp_path / "a.ms", rows_of(signal, columns, 0.02, FREQUENCY, seed))
        return command("hypersara", "--ms", path, *GRID, "--nband", 2)

    return run


def east_west(antennas=12, times=24):
    """Return the tracks of a regular line, which has grating rings."""
    columns = tracks(antennas, times)
    lengths = 200.0 * (columns["ANTENNA2"] - columns["ANTENNA1"])
    hour = np.repeat(np.linspace(-1.4, 1.4, times), len(lengths) // times)
    directions = np.column_stack([np.cos(hour), 0.7 * np.sin(hour), -0.7 * np.sin(hour)])
    return columns | {"UVW": lengths[:, None] * directions}


ARRAYS = {"eight": tracks(8, 36), "snapshot": tracks(24, 1), "east-west": east_west()}


def test_hundreds_are_subtracted(image):
    generator = np.random.default_rng(0)
    lattice = 14 * (np.indices((17, 17)).reshape(2, -1).T - 8)
    places = generator.permutation(lattice[np.abs(lattice).max(axis=1) > SIZE / 2 + 8])
    places = places + SIZE / 2 + generator.uniform(-2, 2, places.shape)
    sources = [Source(2 / (n + 1) ** 0.9, *at) for n, at in enumerate(places)]
    run = image([*sources, FIELD[0]], tracks(24, 12))
    assert run.summary["components"]["outside"] == len(sources) > 250
    assert_found(run, [*sources[:20], FIELD[0]])
    assert chi_square(run) < 1.03
    assert not run.err
    assert run.out.count("Subtracted") < 10


@pytest.mark.parametrize("array", ARRAYS)
def test_one_source_is_one_on_any_array(array, image):
    source = Source(1.0, -31.4, 98.2)
    run = image([FIELD[0], LOBE, source], ARRAYS[array])
    assert run.summary["components"]["outside"] == 1
    assert_found(run, [source], flux=0.02, pixels=0.1)


@pytest.mark.parametrize("array", ARRAYS)
def test_phase_errors_and_extended_emission_give_none(array, image):
    run = image([FIELD[0], LOBE], ARRAYS[array], degrees=20)
    assert run.summary["components"]["outside"] == 0


def test_a_close_double_is_two(image):
    pair = [Source(3.0, -31.4, 98.2), Source(1.5, -30.1, 101.0)]
    run = image([FIELD[0], *pair], tracks(20, 12))
    assert_found(run, pair, flux=0.03, pixels=0.1)
    assert chi_square(run) < 1.05


def test_a_source_many_beams_wide_is_found(image):
    source = Source(10.0, -31.4, 118.2, 20, 14, 30)
    run = image([FIELD[0], source], tracks(20, 12))
    assert_found(run, [source], flux=0.02, pixels=0.1)
    assert table_of(run)[0]["OUTSIDE"].sum() == 1
    assert chi_square(run) < 1.1
