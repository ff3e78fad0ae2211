"""`predict`: a model's visibilities, into a column of the Measurement Sets."""

from pfb_faceted.parallel.launch import world
from pfb_faceted.pipeline.prediction import Prediction
from pfb_faceted.pipeline.result import Progress, Result, no_progress
from pfb_faceted.settings import PredictSettings


def predict(settings: PredictSettings, progress: Progress = no_progress) -> Result:
    """Write the model's Stokes I into the parallel hands. Each MS has one writing rank."""
    ranks = world()
    with ranks.guard():
        return Prediction(settings, ranks).run(progress)
