"""Terms from outside the package are imaged and predicted through."""

import numpy as np
import pytest
from effects import BEAM, gaussian, offset_centre
from instruments import ANTENNAS, FACETS, FLUXES, FREQUENCY, PLACES, Instrument, error_of
from oracles import ARCSEC, cube_of

from pfb_faceted import PredictSettings
from pfb_faceted.core.communicator import SerialCommunicator
from pfb_faceted.core.geometry import Bands
from pfb_faceted.io.instrument.chains import chain_for, read_dde_table
from pfb_faceted.io.instrument.pointings import Pointings
from pfb_faceted.io.ms.row_blocks import read_rows
from pfb_faceted.jones.chain import Chain
from pfb_faceted.jones.gains import GainField
from pfb_faceted.jones.term import CENTRE, Term
from pfb_faceted.pipeline.prediction import Prediction
from pfb_faceted.pipeline.result import no_progress
from pfb_faceted.planning.data_sources import MsSource

DRAWS = np.random.default_rng(0).standard_normal((3, ANTENNAS))
SECONDS = 2e-9 * DRAWS[0]
LEAKAGE = np.eye(2) + 0.2 * DRAWS[1, :, None, None] * [[0, 1j], [1, 0]]
RIPPLE = 0.25 * np.exp(3j * DRAWS[2])
PERIOD = 150 * ARCSEC


class Delays(Term):
    def matrices(self, rows, directions=CENTRE):
        turns = SECONDS[rows.antennas][..., None] * rows.frequency
        return np.exp(2j * np.pi * turns)[..., None, None]


class Leakage(Term):
    def matrices(self, rows, directions=CENTRE):
        return LEAKAGE[rows.antennas][:, :, None]


class Ripple(GainField):
    """Each antenna's gain is 1 + a sin(2π l / PERIOD)."""

    def __init__(self):
        super().__init__(np.column_stack([np.ones(ANTENNAS), RIPPLE])[None, ..., None, None])

    def basis(self, directions):
        return np.array([1 + 0 * directions[0], np.sin(2 * np.pi * directions[0] / PERIOD)])

    def solutions(self, rows):
        return rows.antennas[..., None]


class Faulty(Instrument):
    def jones(self, antennas, channel, arcsec):
        gains = np.exp(2j * np.pi * SECONDS * FREQUENCY[channel])
        gains *= 1 + RIPPLE * np.sin(2 * np.pi * arcsec[0] * ARCSEC / PERIOD)
        return (gains[:, None, None] * LEAKAGE)[antennas] @ super().jones(antennas, channel, arcsec)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_they_are_predicted_and_imaged_through(command, monkeypatch):
    instrument = Faulty(is_turned=True, is_linear=True).write()
    terms = [Delays(), Leakage(), Ripple()]
    for model in ("sky.fits", "sky.txt"):
        settings = PredictSettings(ms="a.ms", model=model, pol="IQUV", parallactic=True)
        prediction = Prediction(settings, SerialCommunicator())
        prediction.terms = terms
        prediction.run(no_progress)
        assert error_of("MODEL_DATA", instrument.rows()["DATA"]) < 1e-4

    monkeypatch.setattr(MsSource, "terms", terms)
    run = command("hypersara", *instrument.options, *instrument.grid, "--nband", 1)
    assert run.summary["bands"][0]["reduced_chi_square"] < 1.2
    (model,) = cube_of(run.prefix, "model")
    fluxes = [model[row - 4 : row + 5, column - 4 : column + 5].sum() for row, column in PLACES]
    assert fluxes == pytest.approx(FLUXES[:, 0], abs=0.02)


@pytest.mark.parametrize("gains", ["polynomial", "matrix facets"])
def test_the_terms_matrices_multiply_to_the_antennas(gains):
    instrument = Instrument(gains, beam=True, is_turned=True).write()
    settings = PredictSettings(ms="a.ms", model="sky.txt", parallactic=True)
    (part,) = Prediction(settings, SerialCommunicator()).parts
    centre = part.ms.phase_centre(0)
    places = [np.degrees(offset_centre(*each)) for each in FACETS] * ("facets" in gains)
    bands = Bands.from_channels(FREQUENCY, 0 * FREQUENCY, 2)
    shared = (
        read_dde_table("dde", places, [part], centre, bands),
        Pointings(BEAM[1], [part], centre),
    )
    (rows,) = read_rows(part, np.arange(len(FREQUENCY)))
    arcsec = np.array([-20.0, 12.0])
    direction = np.append(arcsec * ARCSEC, 1)[:, None]
    product = np.eye(2)
    for term in chain_for(part, Chain(shared)).terms:
        own = term.matrices(rows, direction)
        product = product * own if own.shape[-1] == 1 else product @ own
    voltage = gaussian(np.hypot(*arcsec) * ARCSEC, FREQUENCY[3]) ** 0.5
    wanted = voltage * instrument.jones(rows.antennas[1], 3, arcsec)
    np.testing.assert_allclose(product[0, 1, :, 3], wanted, atol=1e-5)
