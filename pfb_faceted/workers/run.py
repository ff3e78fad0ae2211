"""The steps that every imaging command shares: plan, read, and write the summary."""

import json
import logging
import platform
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from importlib.metadata import version
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from pfb_faceted import __version__
from pfb_faceted.errors import InputError
from pfb_faceted.geometry import ARCSEC
from pfb_faceted.io.staging import Outputs
from pfb_faceted.io.visibilities import LOSSES, BandReader
from pfb_faceted.operators.weighting import Weighting
from pfb_faceted.parallel.posts import take_posts
from pfb_faceted.report.text import plan_line
from pfb_faceted.samples import Samples
from pfb_faceted.team import Team
from pfb_faceted.threads import Threads
from pfb_faceted.workers import machine
from pfb_faceted.workers.memory import check_memory, load_of
from pfb_faceted.workers.plan import make_plan, round_down
from pfb_faceted.workers.products import Products, describe_beam, image_suffixes
from pfb_faceted.workers.result import Result
from pfb_faceted.workers.settings import DirtySettings

log = logging.getLogger(__name__)

SUMMARY, SUMMARY_VERSION = "-summary.json", 1
_LIBRARIES = ("numpy", "scipy", "numba", "codex-africanus", "ducc0", "dask-ms", "python-casacore")


class Run:
    """One rank's part in an imaging run. Construction plans it, and refuses what cannot fit."""

    def __init__(
        self, command: str, settings: DirtySettings, kinds: tuple[str, ...], world: Team
    ) -> None:
        self.command, self.settings, self.kinds, self.world = command, settings, kinds, world
        self.began, self._cpu_before = time.perf_counter(), time.process_time()
        self._traffic_before = replace(world.traffic)
        self._timings: dict[str, float] = defaultdict(float)
        world.stop.clear()
        node = world.on_node()
        cores = machine.cores(node)
        self.threads = Threads(settings.nthreads or cores)
        with self.timing("planning"):
            self.plan = make_plan(settings, world)
        rosters = self.plan.rosters(settings, world.size)
        self.posts = take_posts(world, rosters)
        self.memory = load_of(
            world.rank, rosters, self.plan.counts, self.threads.count, solving="model" in kinds
        ).memory
        check_memory(float(node.sum(self.memory)))
        self._all_memory = int(world.sum(self.memory))
        suffixes = [*image_suffixes(len(self.plan.bands), kinds), SUMMARY]
        self.outputs = Outputs(settings.output_filename, suffixes)
        self._losses: dict[str, int] = {}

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
        with self.outputs.writing(self.world), threadpool_limits(1):
            log.info("%s", plan_line(self.plan.describe(), self._all_memory, self.world.size))
            yield Products(self.plan, self.outputs, weighting, self.kinds, self.world)
        log.info("Wrote %s* in %.0f s.", self.outputs.prefix, time.perf_counter() - self.began)

    def read(self) -> dict[int, Samples]:
        """Return the samples of this rank's bands, and say what was left out."""
        reader = BandReader(
            self.plan.observation, self.plan.bands, self.plan.grid, self.plan.blocking
        )
        crews = {post.roster.bands[i]: post.crew for post in self.posts for i in post.own_bands}
        with self.timing("reading"):
            samples = reader.read(crews)
        losses = self.world.sum([reader.losses[cause] for cause in LOSSES])
        self._losses = dict(zip(LOSSES, map(int, losses), strict=True))
        self._report_losses(int(self.world.sum(sum(len(band.vis) for band in samples.values()))))
        parts, row_weights = self.plan.observation.parts, self.world.sum(reader.row_weights)
        names = np.array([part.ms.name for part in parts])
        for name, column in {part.ms.name: part.column for part in parts}.items():
            weights = "WEIGHT" if row_weights[names == name].any() else "WEIGHT_SPECTRUM"
            log.info("Read %s and %s of %s.", column, weights, name)
        for name, count in reader.huge_values(self.world).items():
            log.warning(
                "%s has %d unflagged values far above all the rest; flag them.", name, count
            )
        return samples

    def _report_losses(self, kept: int) -> None:
        cell = round_down(0.5 / self.plan.observation.longest / ARCSEC)
        causes = {
            "not_finite": "are NaN or infinite; flag them",
            "bad_weight": "have a zero, negative or non-finite weight; check the weights",
            "beyond_grid": f"lie beyond the uv grid; --cell-size {cell:g} would keep them",
        }
        if not kept:
            commonest = max(LOSSES, key=self._losses.__getitem__)
            raise InputError(f"The unflagged samples all {causes[commonest]}.")
        for reason, count in self._losses.items():
            if count:
                log.warning("Left out %d unflagged samples that %s.", count, causes[reason])

    def finish(self, products: Products, facts: Callable[[], dict[str, Any]] = dict) -> Result:
        """Write the last images and then the summary, which gains `facts()`."""
        with self.timing("imaging"):
            beam = products.finish()
        ranks = self._describe_ranks()
        summary = {
            "format_version": SUMMARY_VERSION,
            "command": self.command,
            **facts(),
            "settings": asdict(self.settings),
            "plan": self.plan.describe()
            | {"nthreads": self.threads.count, "memory": self._all_memory},
            "left_out": self._losses,
            "beam": describe_beam(beam),
            "bands": [products.describe(band) for band in range(len(self.plan.bands))],
            "timings": {
                **self._timings,
                "wall": time.perf_counter() - self.began,
                "cpu": sum(rank["cpu"] for rank in ranks),
            },
            "peak_memory": max(rank["peak_memory"] for rank in ranks),
            "ranks": ranks,
            "versions": {"pfb-faceted": __version__, "python": platform.python_version()}
            | {name: version(name) for name in _LIBRARIES},
        }
        text = json.dumps(summary, indent=2)
        if self.world.leads:
            self.outputs.staged(SUMMARY).write_text(text + "\n")
        return Result(self.outputs.files, json.loads(text))

    def _describe_ranks(self) -> list[dict[str, Any]]:
        traffic, before = self.world.traffic, self._traffic_before
        waiting = traffic.waiting - before.waiting
        own = {
            "compute": time.perf_counter() - self.began - waiting,
            "waiting": waiting,
            "cpu": time.process_time() - self._cpu_before,
            "bytes_sent": traffic.sent - before.sent,
            "peak_memory": machine.peak_memory(),
            "estimated_memory": self.memory,
            "nthreads": self.threads.count,
        }
        return [
            {name: type(own[name])(value) for name, value in zip(own, row, strict=True)}
            for row in self.world.gather(list(own.values()))
        ]
