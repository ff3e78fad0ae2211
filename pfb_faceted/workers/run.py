"""The steps that every imaging command shares: plan, read, and write the summary."""

import json
import logging
import platform
import resource
import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from importlib.metadata import version
from typing import Any

from threadpoolctl import threadpool_limits

from pfb_faceted import __version__
from pfb_faceted.errors import InputError
from pfb_faceted.geometry import ARCSEC
from pfb_faceted.io.staging import Outputs
from pfb_faceted.io.visibilities import BandReader, Losses
from pfb_faceted.operators.weighting import Weighting
from pfb_faceted.report.text import plan_line
from pfb_faceted.samples import Samples
from pfb_faceted.threads import Threads
from pfb_faceted.workers import machine
from pfb_faceted.workers.memory import check_memory, peak_bytes
from pfb_faceted.workers.plan import make_plan, round_down
from pfb_faceted.workers.products import Products, describe_beam, image_suffixes
from pfb_faceted.workers.result import Result
from pfb_faceted.workers.settings import DirtySettings

log = logging.getLogger(__name__)

SUMMARY, SUMMARY_VERSION = "-summary.json", 1
_LIBRARIES = ("numpy", "scipy", "numba", "codex-africanus", "ducc0", "dask-ms", "python-casacore")


class Run:
    """One imaging run. Construction makes every check that needs no long work."""

    def __init__(self, command: str, settings: DirtySettings, kinds: tuple[str, ...]) -> None:
        self.command, self.settings, self.kinds = command, settings, kinds
        self._began = time.perf_counter(), time.process_time()
        self._timings: dict[str, float] = defaultdict(float)
        self.threads = Threads(settings.nthreads or machine.cores())
        with self.timing("planning"):
            self.plan = make_plan(settings)
        self.memory = peak_bytes(self.plan, self.threads.count, solving="model" in kinds)
        check_memory(self.memory)
        suffixes = [*image_suffixes(len(self.plan.bands), kinds), SUMMARY]
        self.outputs = Outputs(settings.output_filename, suffixes)
        self.outputs.check(overwrite=settings.overwrite)
        self._losses = Losses()

    @contextmanager
    def timing(self, phase: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self._timings[phase] += time.perf_counter() - began

    @contextmanager
    def writing(self) -> Iterator[Products]:
        """Yield the images' writer; the files appear when the block succeeds."""
        settings = self.settings
        taper = settings.taper * ARCSEC if settings.taper else None
        weighting = Weighting(settings.weighting, settings.robustness, taper)
        # The threads are ours; BLAS sees only small matrices.
        with self.outputs.writing(), threadpool_limits(1):
            log.info("%s", plan_line(self.plan.describe(), self.memory))
            yield Products(self.plan, self.outputs, weighting, self.kinds)
        log.info("Wrote %s* in %.0f s.", self.outputs.prefix, time.perf_counter() - self._began[0])

    def read(self) -> dict[int, Samples]:
        """Return each band's samples, and say what was left out."""
        reader = BandReader(self.plan.observation, self.plan.bands, self.plan.grid)
        with self.timing("reading"):
            samples = reader.read(range(len(self.plan.bands)))
        self._losses = reader.losses
        self._report_losses(sum(map(len, samples.values())))
        return samples

    def _report_losses(self, kept: int) -> None:
        counts = self._losses.counts
        cell = round_down(0.5 / self.plan.observation.longest / ARCSEC)
        causes = {
            "not_finite": "are NaN or infinite; flag them",
            "bad_weight": "have a zero, negative or non-finite weight; check the weights",
            "beyond_grid": f"lie beyond the uv grid; --cell-size {cell:g} would keep them",
        }
        if not kept:
            raise InputError(f"The unflagged samples all {causes[counts.most_common(1)[0][0]]}.")
        for reason, count in counts.items():
            if count:
                log.warning("Left out %d unflagged samples that %s.", count, causes[reason])
        for part in {part.ms.name: part for part in self.plan.observation.parts}.values():
            weights = "WEIGHT" if part.ms.name in self._losses.row_weights else "WEIGHT_SPECTRUM"
            log.info("Read %s and %s of %s.", part.column, weights, part.ms.name)

    def finish(self, products: Products, **facts: Any) -> Result:
        """Write the last images and the summary, which gains `facts`."""
        with self.timing("imaging"):
            beam = products.finish()
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        summary = {
            "format_version": SUMMARY_VERSION,
            "command": self.command,
            **facts,
            "settings": asdict(self.settings),
            "plan": self.plan.describe() | {"nthreads": self.threads.count, "memory": self.memory},
            "left_out": dict(self._losses.counts),
            "beam": describe_beam(beam),
            "bands": [products.describe(band) for band in range(len(self.plan.bands))],
            "timings": {
                **self._timings,
                "wall": time.perf_counter() - self._began[0],
                "cpu": time.process_time() - self._began[1],
            },
            "peak_memory": peak * (1 if sys.platform == "darwin" else 1024),
            "versions": {"pfb-faceted": __version__, "python": platform.python_version()}
            | {name: version(name) for name in _LIBRARIES},
        }
        text = json.dumps(summary, indent=2)
        self.outputs.staged(SUMMARY).write_text(text + "\n")
        return Result(self.outputs.files, json.loads(text))
