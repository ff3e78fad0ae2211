import errno
import json
import signal
import time
from pathlib import Path

import numpy as np
import pytest
from observations import GRID, observe, write_set
from oracles import cube_of, snr_db
from thread_ranks import finish, kill, launch, needs_mpi

from pfb_faceted.cli.main import run
from pfb_faceted.io.files import checkpoint
from pfb_faceted.pipeline.driver import Driver
from pfb_faceted.pipeline.stopping import Stopper

# With several threads on a band, the gridder's sums come in no fixed order.
SERIAL = (*GRID, "--nthreads", 1)
JOINT = ("hypersara", *SERIAL, "--nband", 3, "--facets", 2, 3, "--subcubes", 2)
PDFB = ("sara", *SERIAL, "--nband", 2, "--solver", "pdfb", "--iterations", 30, "--reweights", 2)


@pytest.fixture(scope="module")
def uninterrupted(clean_set, tmp_path_factory):
    prefix = tmp_path_factory.mktemp("whole") / "run"
    assert run(list(map(str, (*JOINT, "--ms", clean_set, "--output-filename", prefix)))) == 0
    return cube_of(prefix, "model")


@pytest.fixture
def stop_after(monkeypatch):
    """Make the next run stop after so many iterations."""

    def arm(iterations):
        looks = iter(range(1, 10**6))
        monkeypatch.setattr(Stopper, "is_due", lambda *_: next(looks) == iterations)

    return arm


@pytest.fixture
def target(clean_set, tmp_path):
    return "--ms", clean_set, "--output-filename", tmp_path / "run"


def wait_for(condition, process):
    deadline = time.monotonic() + 60
    while not condition():
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.005)


def generation(folder):
    paths = list(folder.glob("run.checkpoint/*.json"))
    return sum(json.loads(path.read_text())["generation"] for path in paths)


@pytest.mark.parametrize(("arguments", "stops"), [(JOINT, (1, 29, 221, 50)), (PDFB, (7, 23, 45))])
@pytest.mark.slow
def test_stopping_anywhere_changes_no_bit(arguments, stops, command, stop_after, target, tmp_path):
    whole = command(*arguments, *target[:2])
    for iterations in stops:
        stop_after(iterations)
        assert "add --resume" in command(*arguments, *target, "--resume", code=75).err
        assert not list(tmp_path.glob("*.fits"))
    resumed = command(*arguments, *target, "--resume")
    np.testing.assert_array_equal(cube_of(whole.prefix, "model"), cube_of(resumed.prefix, "model"))
    assert resumed.summary["subcubes"] == whole.summary["subcubes"]
    assert resumed.summary["resumed"]
    assert not list(tmp_path.glob("*checkpoint*"))


@needs_mpi
@pytest.mark.slow
def test_sigkill_at_random_moments_and_other_numbers_of_ranks(
    uninterrupted, command, target, tmp_path
):
    generator, arguments = np.random.default_rng(0), (*JOINT, *target, "--resume")
    for ranks in (0, 5, 2):
        before = generation(tmp_path)
        process = launch(ranks, *arguments, "--checkpoint-every", 1)
        wait_for(lambda before=before: generation(tmp_path) > before, process)
        time.sleep(generator.uniform(0, 0.2))
        kill(process)
        finish(process, code=None)
    resumed = command(*arguments)
    assert resumed.summary["resumed"]
    assert snr_db(uninterrupted, cube_of(resumed.prefix, "model")) > 60


@pytest.mark.parametrize(
    ("ranks", "number"), [(0, signal.SIGINT), pytest.param(3, signal.SIGTERM, marks=needs_mpi)]
)
@pytest.mark.slow
def test_a_signal_saves_and_exits(ranks, number, uninterrupted, command, target, tmp_path):
    process = launch(ranks, *JOINT, *target, "--checkpoint-every", 1)
    wait_for(lambda: generation(tmp_path), process)
    process.send_signal(number)
    _, err = finish(process, code=75)
    assert err.count("add --resume") == 1
    assert [path.name for path in tmp_path.iterdir()] == ["run.checkpoint"]
    resumed = command(*JOINT, *target, "--resume")
    assert snr_db(uninterrupted, cube_of(resumed.prefix, "model")) > 60


def test_a_time_limit_saves_and_every_attempt_gets_further(command, target, tmp_path):
    for attempt, limit in enumerate(("0.001s", "0:00:00.001"), 1):
        command(*JOINT, *target, "--resume", "--time-limit", limit, code=75)
        manifest = json.loads((tmp_path / "run.checkpoint/I.0.json").read_text())
        assert (manifest["format_version"], manifest["state"]["iterations"]) == (5, attempt)
    command(*JOINT, *target, "--resume", "--time-limit", "2h")


@pytest.mark.slow
def test_another_run_is_refused_and_told_why(command, refusal, stop_after, target, tmp_path):
    stop_after(3)
    command(*JOINT, *target, code=75)
    assert "pass --resume" in refusal(*JOINT, *target)
    rows, again = observe(), (*JOINT, *target[2:], "--resume")
    line = refusal(*again, *target[:2], "--overlap", 0.3, "--nx", 64)
    assert "--nx 48, not 64" in line
    assert "--overlap 0.2, not 0.3" in line
    assert "hypersara, not sara" in refusal("sara", *target, "--resume")
    fewer = write_set(tmp_path / "fewer.ms", rows.take(slice(1000)))
    assert "3,168 visibilities in band 0, not 2,000" in refusal(*again, "--ms", fewer)
    rows["DATA"][5, 4] *= 1.001
    changed = write_set(tmp_path / "changed.ms", rows)
    assert "values, weights or UVW in band 2" in refusal(*again, "--ms", changed)
    moved = write_set(tmp_path / "moved.ms", observe())
    assert command(*again, "--ms", moved, "--weighting", "natural").summary["resumed"]


def test_damage_and_later_formats_are_refused(command, refusal, stop_after, target, tmp_path):
    stop_after(3)
    command(*JOINT, *target, code=75)
    (shard,), manifest = tmp_path.glob("*/*.npz"), tmp_path / "run.checkpoint/I.0.json"
    good = shard.read_bytes()
    for bad in (good[: len(good) // 2], good[:500] + bytes([good[500] ^ 1]) + good[501:]):
        shard.write_bytes(bad)
        assert "cannot be read" in refusal(*JOINT, *target, "--resume")
    manifest.write_text('{"format_version": 99}')
    assert "later release" in refusal(*JOINT, *target, "--resume")
    assert not command(*JOINT, *target, "--overwrite").summary["resumed"]


@pytest.mark.parametrize("full_at", [".npz", "draft"])
def test_a_full_disk_leaves_the_previous_checkpoint(
    full_at, uninterrupted, command, stop_after, target, tmp_path, monkeypatch
):
    stop_after(10)
    command(*JOINT, *target, code=75)
    before = {path: path.read_bytes() for path in tmp_path.glob("run.checkpoint/*")}

    def sync(path):
        if path.name.endswith(full_at):
            Path(path).write_bytes(b"cut short")
            raise OSError(errno.ENOSPC, "")

    monkeypatch.setattr(checkpoint, "sync", sync)
    stop_after(25)
    err = command(*JOINT, *target, "--resume", "--checkpoint-every", 1, code=2).err
    assert err.count("No space left") == 2
    assert {path: path.read_bytes() for path in tmp_path.glob("run.checkpoint/*")} == before
    resumed = command(*JOINT, *target, "--resume")
    np.testing.assert_array_equal(uninterrupted, cube_of(resumed.prefix, "model"))


def test_a_whole_cube_that_was_solved_is_only_imaged(command, target, tmp_path, monkeypatch):
    given = "muffin", *SERIAL, "--nband", 2, "--whole-cube", "--iterations", 20, *target
    with monkeypatch.context() as patch:
        patch.setattr(Driver, "remove_checkpoints", lambda _: None)
        whole = cube_of(command(*given).prefix, "model")
    monkeypatch.setattr(Stopper, "is_due", lambda *_: True)
    np.testing.assert_array_equal(whole, cube_of(command(*given, "--resume").prefix, "model"))
