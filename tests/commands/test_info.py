"""What `info` plans for large images. It reads no visibility, so the sizes may be a survey's."""

from dataclasses import replace

import numpy as np
import pytest
from casacore import tables
from observations import observe, write_set

import pfb_faceted
from pfb_faceted.planning import default_grid, machine

GB = 10**9


@pytest.fixture(scope="module")
def small_dishes(tmp_path_factory):
    path = write_set(tmp_path_factory.mktemp("info") / "a.ms", observe())
    with tables.table(f"{path}/ANTENNA", readonly=False, ack=False) as table:
        table.putcol("DISH_DIAMETER", np.array([2.0]))
    return pfb_faceted.InfoSettings(ms=(str(path),), nband=6, nthreads=1)


def plan_of(settings, **changes):
    return pfb_faceted.info(replace(settings, **changes)).summary["plan"]


def test_the_default_image_covers_the_primary_beam_if_the_memory_allows(small_dishes, monkeypatch):
    monkeypatch.setattr(default_grid, "_PIXELS_PER_VISIBILITY", np.inf)
    monkeypatch.setattr(machine, "memory", lambda: 64 * GB)
    plan = plan_of(small_dishes)
    beam = np.degrees(1.2 * 0.29979 / 2) * 3600 / plan["cell_size"]
    assert beam > 4096
    assert plan["nx"] == pytest.approx(beam, abs=16)

    monkeypatch.setattr(machine, "memory", lambda: 4 * GB)
    plan = plan_of(small_dishes)
    assert 2048 < plan["nx"] < beam
    assert plan["memory"] < 4 * GB


def test_every_command_has_a_time_and_a_memory(small_dishes, command):
    small, large = (plan_of(small_dishes, nx=nx, cell_size=4)["commands"] for nx in (256, 2560))
    assert small.keys() == {
        "hypersara",
        "sara",
        "calibrate",
        "muffin",
        "dirty",
        "reduce",
        "predict",
    }
    for name in small.keys() - {"reduce"}:
        assert 0 < small[name]["cpu"] < large[name]["cpu"] <= large[name]["cpu_if_full"]
        assert 0 < small[name]["memory"] < large[name]["memory"] <= large[name]["memory_if_full"]
    assert large["dirty"]["cpu"] < large["hypersara"]["cpu"] < large["calibrate"]["cpu"]
    assert 2 * large["hypersara"]["memory"] < large["hypersara"]["memory_if_full"]
    printed = command("info", "--ms", *small_dishes.ms, "--nx", 2560, "--cell-size", 4).out
    assert "CPU time" in printed
    assert all(f" {name} " in printed for name in small)


def test_a_rank_that_is_only_a_facet_worker_holds_no_whole_image(small_dishes):
    memories = [
        plan_of(small_dishes, nx=nx, cell_size=4, ranks=3, facet_workers=1)["ranks"][0]["memory"]
        for nx in (1024, 4096)
    ]
    assert memories[1] - memories[0] < 4 * 4096**2


def test_a_cube_that_does_not_fit_is_planned_for_the_scratch_folder(small_dishes):
    plan = plan_of(small_dishes, nx=4096, cell_size=4, max_memory=1.2)
    assert plan["ranks"][0]["spills"]
    assert plan["memory"] <= 1.2 * GB
