"""Runs under a real mpiexec."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from observations import CELL, observe, sky, write_set
from oracles import cube_of, snr_db
from thread_ranks import finish, launch, needs_mpi

pytestmark = needs_mpi
UNEVEN = ("--nx", 54, "--ny", 50, "--cell-size", CELL, "--nband", 5)
JOINT = ("hypersara", *UNEVEN, "--facets", 3, 2, "--subcubes", 2)


@pytest.fixture(scope="module")
def sets(tmp_path_factory):
    """Two sets of unequal size, with flags, and a source bright enough to be a component."""
    folder, image = tmp_path_factory.mktemp("mpi"), sky()
    image[12, 14] = 0.5
    rows = observe(image)
    rows["FLAG"][::3, 1] = True
    parts = {"a.ms": slice(1100), "b.ms": slice(1100, None)}
    paths = [write_set(folder / name, rows.take(part)) for name, part in parts.items()]
    return [word for path in paths for word in ("--ms", path)]


def assert_same_images(prefix, alone, kinds=("model", "image", "dirty", "psf")):
    for kind in kinds:
        assert snr_db(cube_of(alone, kind), cube_of(prefix, kind)) > 60, kind
    names = [sorted(path.name for path in each.parent.iterdir()) for each in (prefix, alone)]
    assert names[0] == names[1]


@pytest.fixture(scope="module")
def alone(sets, tmp_path_factory):
    prefix = tmp_path_factory.mktemp("alone") / "run"
    finish(launch(1, *JOINT, *sets, "--output-filename", prefix))
    return prefix


@pytest.mark.parametrize(
    ("ranks", "roles"),
    [
        (2, ()),
        (3, ()),
        pytest.param(5, ("--facet-workers", 1), marks=pytest.mark.slow),
        pytest.param(8, (), marks=pytest.mark.slow),
    ],
)
@pytest.mark.each_cpu_level
def test_any_number_of_ranks_gives_the_same_model(ranks, roles, sets, alone, tmp_path):
    out, _ = finish(launch(ranks, *JOINT, *sets, *roles, "--output-filename", tmp_path / "run"))
    assert_same_images(tmp_path / "run", alone)
    assert out.count("Result, ") == 1
    ours, theirs = (
        json.loads(Path(f"{p}-summary.json").read_text()) for p in (tmp_path / "run", alone)
    )
    for key in ("flux", "reduced_chi_square", "samples"):
        assert [b[key] for b in ours["bands"]] == pytest.approx(
            [b[key] for b in theirs["bands"]], 1e-3
        )
    assert len(ours["ranks"]) == ranks
    for rank in ours["ranks"]:
        assert min(rank[key] for key in ("compute", "waiting", "bytes_sent", "peak_memory")) > 0


@pytest.mark.each_cpu_level
@pytest.mark.slow
def test_tcp_in_a_namespace_with_only_loopback(sets, alone, tmp_path):
    namespace = ["unshare", "--map-root-user", "--net"]
    if not shutil.which("ip") or subprocess.run([*namespace, "true"]).returncode:
        pytest.skip("this needs ip, and the right to make a network namespace")
    script = 'ip link set lo up && "$@" && grep lo: /proc/net/dev'
    over_tcp = {"MPIR_CVAR_NOLOCAL": "1", "MPIR_CVAR_CH4_NETMOD": "ofi", "FI_PROVIDER": "tcp"}
    arguments = *JOINT, *sets, "--output-filename", tmp_path / "run"
    out, _ = finish(
        launch(3, *arguments, before=[*namespace, "sh", "-c", script, "sh"], env=over_tcp)
    )
    assert_same_images(tmp_path / "run", alone)
    ranks = json.loads((tmp_path / "run-summary.json").read_text())["ranks"]
    assert int(out.split("lo:")[1].split()[0]) > sum(rank["bytes_sent"] for rank in ranks) > 1e6


@pytest.mark.parametrize(
    ("ranks", "arguments"),
    [
        (3, ("dirty", "--nband", 2, "--taper", 20)),
        (2, ("sara", "--nband", 3, "--max-cycles", 3)),
        (3, ("hypersara", "--nband", 2, "--solver", "pdfb", "--iterations", 40, "--reweights", 1)),
    ],
)
@pytest.mark.slow
def test_the_other_commands_and_solver(ranks, arguments, sets, command, tmp_path):
    arguments = *arguments, *sets, *UNEVEN[:6]
    finish(launch(ranks, *arguments, "--output-filename", tmp_path / "many" / "run"))
    kinds = ("dirty", "psf") if arguments[0] == "dirty" else ("model", "image")
    assert_same_images(tmp_path / "many" / "run", command(*arguments).prefix, kinds)


FAULTY = """
import os, signal, sys, time
from pfb_faceted.cli.main import main
from pfb_faceted.solvers.hypersara.major_cycles import MajorCycleSolver
fault, advance = sys.argv.pop(1), MajorCycleSolver.advance
def fail(solver):
    if solver.state.iterations == 5 and os.environ["PMI_RANK"] == "0":
        time.sleep(600)
    if solver.state.iterations == 5:
        print("failing now", file=sys.stderr, flush=True)
        if fault == "kill":
            os.kill(os.getpid(), signal.SIGKILL)
        raise ZeroDivisionError("the planted" + " fault")
    advance(solver)
MajorCycleSolver.advance = fail
main()
"""


@pytest.mark.parametrize("fault", ["raise", "kill"])
@pytest.mark.slow
def test_a_failed_rank_ends_all_even_while_rank_0_is_busy(fault, sets, tmp_path):
    arguments = "hypersara", *sets, *UNEVEN, "--output-filename", tmp_path / "run"
    process = launch(3, *arguments, program=(sys.executable, "-c", FAULTY, fault))
    out, err = finish(process, code=None)
    assert process.returncode
    assert "failing now" in err
    assert not list(tmp_path.glob("*.fits"))
    if fault == "raise":
        assert (out + err).count("the planted fault") == 1
        assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_refusal_is_one_line(sets, tmp_path):
    arguments = "hypersara", *sets, "--facet-workers", 2, "--data-workers", 2
    out, err = finish(launch(3, *arguments, "--output-filename", tmp_path / "run"), code=2)
    (line,) = (out + err).splitlines()
    assert "number of ranks, which is 3" in line


LONG_MESSAGE = """
import numpy as np
from pfb_faceted.parallel.launch import world
comm, length = world(), 2**29 + 5
buffer = np.zeros(length, np.float32)
marks = [0, 2**28 - 1, 2**28, length - 1]
if comm.rank:
    buffer[marks] = 1, 2, 3, 4
    comm.start([(0, buffer)], [])()
else:
    comm.start([], [(1, buffer)])()
    print(buffer[marks].tolist(), np.count_nonzero(buffer))
"""


@pytest.mark.slow
def test_a_message_of_over_2_gib():
    out, _ = finish(launch(2, program=(sys.executable, "-c", LONG_MESSAGE)))
    assert out == "[1.0, 2.0, 3.0, 4.0] 4\n"


@pytest.mark.slow
def test_no_launcher_needs_no_library_and_a_launcher_says_that_it_does(sets, tmp_path):
    missing = {"MPI4PY_LIBMPI": str(tmp_path / "absent.so")}
    arguments = "dirty", *sets, *UNEVEN, "--output-filename", tmp_path / "run"
    _, err = finish(launch(2, *arguments, env=missing), code=2)
    assert err.count("\n") == 1
    assert "pfb-faceted[mpich]" in err
    finish(launch(0, *arguments, env=missing))


def test_info_shows_each_rank(sets, command):
    lines = command("info", *sets, *JOINT[1:], "--ranks", 4, "--data-workers", 2).out.splitlines()
    table = [line.split()[:5] for line in lines[-5:-1]]
    assert table == [
        ["0", "0", "0~49", "0~53", "-"],
        ["1", "1", "0~49", "0~53", "-"],
        ["2", "0", "-", "-", "0,2,4"],
        ["3", "1", "-", "-", "1,3"],
    ]
