"""`predict`: a model's visibilities, into a column of the Measurement Sets."""

from dataclasses import replace

from pfb_faceted.io.images.plane_search import find_model
from pfb_faceted.parallel.launch import world
from pfb_faceted.pipeline.intervals import check_series, divided, interval_label
from pfb_faceted.pipeline.prediction import Prediction
from pfb_faceted.pipeline.result import Progress, Result, no_progress
from pfb_faceted.settings import PredictSettings


def predict(settings: PredictSettings, progress: Progress = no_progress) -> Result:
    """Write the model's visibilities into a column. Each MS has one writing rank."""
    ranks = world()
    with ranks.guard():
        whole = Prediction(settings, ranks)
        count = settings.intervals_out
        if count == 1:
            return whole.run(progress)
        intervals = [
            replace(own, model=own.model + interval_label(number, count), intervals_out=1)
            for number, own in enumerate(divided(settings, count, whole.parts, whole.selection))
        ]
        check_series(settings.model, count)
        for own in intervals:
            find_model(own.model, "--model", own.pol[0])
        results = [Prediction(own, ranks).run(progress) for own in intervals if whole.has_rows(own)]
        return Result(results[0].files, {"intervals": [result.summary for result in results]})
