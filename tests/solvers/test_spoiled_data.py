"""Learned weights remove noise, and change no flux without a warning that names the data."""

import re

import numpy as np
import pytest
from astropy.io import fits
from observations import GRID, SIZE, observe, sky, spectrum, with_points, write_set
from oracles import cube_of

from pfb_faceted.solvers.noise.agreement import Members

FREQUENCY = np.linspace(1.2e9, 1.3e9, 8)
PLACE = 12, 14
NOISE = 0.05
# That of the natural image of `field`, in Jy.
IMAGE_NOISE = NOISE / (2 * 66 * 24 * len(FREQUENCY)) ** 0.5
PARTS = ("scan", "antenna", "baseline", "channel")
FAULTS = ("zeros", "scale", "phase", "noise")


def field(flux, seed=0):
    """Return a point of `flux` Jy at 1 GHz, beside extended emission of as much."""
    rows = observe(flux * sky() / sky().sum(), noise=NOISE, frequency=FREQUENCY, seed=seed)
    return with_points(rows, [(flux, *PLACE)])


@pytest.fixture
def image(command, tmp_path):
    count = iter(range(100))

    def run(rows, *options):
        path = write_set(tmp_path / f"{next(count)}.ms", rows)
        given = "--ms", path, *GRID, "--nband", 1, "--weighting", "natural"
        return command("hypersara", *given, *options)

    return run


def peak(run):
    return fits.getdata(f"{run.prefix}-image.fits")[0, 0][PLACE]


def spoil(rows, part, fault, generator):
    """Spoil some data in place, and return what a warning must say to name them."""
    first, second = rows["ANTENNA1"], rows["ANTENNA2"]
    hit = np.zeros(rows["DATA"].shape, bool)
    sign = np.ones((len(first), 1, 1))
    if part == "scan":
        scan = generator.integers(1, 5)
        hit[rows["SCAN_NUMBER"] == scan] = True
        name = rf"scan {scan}\b"
    elif part == "antenna":
        antenna = generator.integers(12)
        hit[(first == antenna) | (second == antenna)] = True
        sign[second == antenna] = -1
        name = rf"antenna {antenna}\b"
    elif part == "baseline":
        one, other = np.sort(generator.choice(12, 2, replace=False))
        hit[(first == one) & (second == other)] = True
        name = rf"baseline [^:]*\b{one}&{other}\b"
    else:
        start = generator.integers(6)
        stop = start + generator.integers(1, 4)
        hit[:, start:stop] = True
        name = rf"channel {start}{f'~{stop - 1}' * int(stop > start + 1)}:"
    factor = {
        "zeros": 0,
        "scale": 10 ** generator.uniform(-2, 2),
        "phase": np.exp(1j * sign * generator.uniform(-np.pi, np.pi)),
        "noise": 1,
    }[fault]
    extra = NOISE * 10 ** generator.uniform(0, 2) * (fault == "noise")
    noise = extra * generator.standard_normal((*hit.shape, 2)).view(complex)[..., 0]
    rows["DATA"][hit] = (rows["DATA"] * factor + noise)[hit]
    return "exactly zero" if fault == "zeros" else name


def draws(seeds):
    return [(part, fault, seed) for seed in seeds for part in PARTS for fault in FAULTS]


@pytest.mark.parametrize(
    ("part", "fault", "seed"),
    [*draws([0]), *(pytest.param(*each, marks=pytest.mark.slow) for each in draws([1, 2, 3]))],
)
def test_a_flux_is_as_good_as_with_trusted_weights_or_the_culprit_is_named(
    part, fault, seed, image
):
    generator = np.random.default_rng([seed, PARTS.index(part), FAULTS.index(fault)])
    flux = 10 ** generator.uniform(-2.3, 0)
    rows = field(flux, seed)
    truth = peak(image(rows))
    name = spoil(rows, part, fault, generator)
    learned = image(rows)
    if not re.search(name, learned.err):
        trusted = image(rows, "--trust-weights")
        assert abs(peak(learned) - truth) < abs(peak(trusted) - truth) + IMAGE_NOISE, learned.err


@pytest.mark.parametrize("flux", [0, 0.003, 0.1, 10])
@pytest.mark.parametrize("nband", [1, 4])
def test_clean_data_give_no_warning(flux, nband, image):
    run = image(field(flux, seed=nband), "--nband", nband)
    assert (run.err, run.summary["suspects"], run.summary["converged"]) == ("", [], True)


@pytest.mark.parametrize("scale", [0, 0.01, 0.1, 0.5])
def test_a_weak_scan_leaves_the_flux_as_it_is(scale, image):
    rows = field(0.03)
    truth = peak(image(rows))
    assert truth == pytest.approx(0.03 * spectrum(FREQUENCY).mean(), rel=0.1)
    rows["DATA"][rows["SCAN_NUMBER"] == 2] *= scale
    run = image(rows)
    assert peak(run) == pytest.approx(truth, abs=3 * IMAGE_NOISE)
    if scale:
        (suspect,) = run.summary["suspects"]
        assert (suspect["kind"], suspect["name"], suspect["cause"]) == ("scan", "2", "scale")
        assert suspect["figure"] == pytest.approx(scale, abs=0.1)
        assert "1.ms, scan 2: fluxes" in run.err
    else:
        assert run.summary["left_out"]["zero"] == 66 * 6 * len(FREQUENCY)


def test_a_quiet_scan_that_agrees_with_the_others_gains_weight_and_is_named(image):
    rows = field(0.3)
    quiet = with_points(
        observe(0.3 * sky() / sky().sum(), noise=NOISE / 5, frequency=FREQUENCY), [(0.3, *PLACE)]
    )
    rows["DATA"][rows["SCAN_NUMBER"] == 3] = quiet["DATA"][rows["SCAN_NUMBER"] == 3]
    run = image(rows)
    (suspect,) = run.summary["suspects"]
    assert (suspect["name"], suspect["cause"]) == ("3", "quiet")
    assert suspect["weight"] == pytest.approx(25, rel=0.25)


@pytest.mark.parametrize(("flux", "integrations"), [(0.06, 6), (0.3, 6), (3, 1)])
def test_the_scan_in_which_a_source_flares_is_named(flux, integrations, image):
    rows = field(1.0)
    flaring = with_points(rows, [(flux, 35, 10)])
    during = slice(66 * 6, 66 * (6 + integrations))
    rows["DATA"][during] = flaring["DATA"][during]
    assert re.search(r"scan 2: .* variable source", image(rows).err)


@pytest.mark.slow
def test_a_window_or_a_set_on_another_scale_is_named(command, image, tmp_path):
    rows = field(0.1)
    weak = rows.change(DATA=0.3 * rows["DATA"]).take(channels=slice(6, 8))
    options = *GRID, "--nband", 1
    path = write_set(tmp_path / "a.ms", rows.take(channels=slice(6)), weak)
    assert "a.ms, spectral window 0: fluxes 0." in command("hypersara", "--ms", path, *options).err
    paths = write_set(tmp_path / "b.ms", rows), write_set(tmp_path / "c.ms", weak)
    for name in ("hypersara", "muffin"):
        run = command(name, "--ms", paths[0], "--ms", paths[1], *options)
        assert re.search(r"c.ms: fluxes 0.[2-5]", run.err)
    rows["DATA"][:, 6:] *= 0.1
    assert "Band 3 is far quieter" in image(rows, "--nband", 4).err


def test_a_fit_far_above_the_noise_has_not_converged(image):
    rows = field(30)
    gains = 1 + 0.1 * np.random.default_rng(0).standard_normal((5, 12, 2)).view(complex)[..., 0]
    first, second = (gains[rows["SCAN_NUMBER"], rows[name]] for name in ("ANTENNA1", "ANTENNA2"))
    run = image(rows.change(DATA=rows["DATA"] * (first * second.conj())[:, None, None]))
    assert not run.summary["converged"]
    assert re.search(r"did not converge: the antennas' gains err .* calibrate removes", run.err)
    errors = run.summary["subcubes"][0]["antenna_errors"]
    assert [np.radians(errors["phase_deg"]), errors["amplitude"]] == pytest.approx([0.1] * 2, 0.35)


def test_a_source_left_in_the_residual_is_not_called_converged(image, tmp_path):
    mask = np.ones((2 * SIZE, 2 * SIZE))
    mask[: SIZE - 4, : SIZE - 4] = 0
    fits.writeto(tmp_path / "mask.fits", mask)
    run = image(
        field(0.02), "--mask", tmp_path / "mask.fits", "--nx", 2 * SIZE, "--weighting", "uniform"
    )
    assert cube_of(run.prefix, "model").sum() > 0
    assert not run.summary["converged"]
    assert "is left in the residual" in run.err


@pytest.mark.parametrize("seed", range(3))
def test_a_model_far_under_the_noise_gives_no_gain(seed):
    """Its typical gain is then noise too, and may be near zero."""
    generator = np.random.default_rng(seed)
    names = "count", "given", "learned", "chi2", "learned_chi2", "model", "learned_model"
    sums = np.zeros(4000, [(name, float) for name in (*names, "real", "imag")])
    for name in names:
        sums[name] = 1e-4 if "model" in name else 100
    sums["real"], sums["imag"] = (1e-4 / 2) ** 0.5 * generator.standard_normal((2, 4000))
    sums["real"] -= 1e-4 + np.median(sums["real"])
    assert Members(sums).find(np.arange(4000) % 20) == []
