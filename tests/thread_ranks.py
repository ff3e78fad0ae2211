"""Ranks as threads, to test ownership without a launcher; and real launches."""

import os
import subprocess
import sys
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from queue import Queue
from threading import Lock

import numpy as np
import psutil
import pytest

from pfb_faceted.core.communicator import Communicator, SerialCommunicator
from pfb_faceted.core.groups import Groups
from pfb_faceted.core.visibilities import Visibilities
from pfb_faceted.parallel.assignment import SubcubeAssignment
from pfb_faceted.parallel.communicators import split_communicators

MPIEXEC = Path(sys.executable).with_name("mpiexec")
PROGRAM = (sys.executable, "-m", "pfb_faceted")
needs_mpi = pytest.mark.skipif(not MPIEXEC.exists(), reason="the mpich extra is not installed")


class ThreadCommunicator(Communicator):
    def __init__(self, rank, size, queue, name=()):
        self.rank, self.size, self.queue, self.name, self.splits = rank, size, queue, name, 0

    def sum(self, values):
        for peer in range(self.size):
            self.queue(self.name, "sum", self.rank, peer).put(np.array(values, float))
        boxes = [self.queue(self.name, "sum", peer, self.rank) for peer in range(self.size)]
        return sum(box.get(timeout=15) for box in boxes)

    def start(self, sends, receives):
        for peer, buffer in sends:
            self.queue(self.name, self.rank, peer).put(buffer.copy())
        for peer, buffer in receives:
            buffer[...] = self.queue(self.name, peer, self.rank).get(timeout=30)
        return lambda: None

    def split(self, label):
        members = np.flatnonzero(self.gather(label) == label).tolist()
        self.splits += 1
        name = (*self.name, self.splits, label)
        return ThreadCommunicator(members.index(self.rank), len(members), self.queue, name)


def on_ranks(size, task):
    """Return what `task(comm)` gives on each of `size` ranks."""
    queues, lock = defaultdict(Queue), Lock()

    def queue(*address):
        with lock:
            return queues[address]

    with ThreadPoolExecutor(size) as pool:
        return list(pool.map(task, [ThreadCommunicator(rank, size, queue) for rank in range(size)]))


def post_with(comm, tiles, nband):
    assignment = SubcubeAssignment(
        0, [*range(nband)], [*range(comm.size)], tiles, [range(1)] * nband
    )
    return split_communicators(comm, [assignment])[0]


def visibilities_of(uvw, vis, weight, blocks=None, band_comm=None):
    """Return this rank's run of a band, in which every sample is a track."""
    band_comm, numbers = band_comm or SerialCommunicator(), np.arange(len(vis))
    own = np.array_split(numbers, band_comm.size)[band_comm.rank]
    blocks = 0 * numbers if blocks is None else blocks
    return Visibilities(
        uvw[own],
        vis[own],
        weight[own],
        Groups.of(own, band_comm),
        Groups.of(blocks[own], band_comm),
    )


def launch(ranks, *arguments, program=PROGRAM, before=(), env=None):
    """Start a command on `ranks` ranks of this machine, or without a launcher for none."""
    launcher = [MPIEXEC, "-n", ranks] if ranks else []
    line = [str(word) for word in (*before, *launcher, *program, *arguments)]
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return psutil.Popen(line, text=True, env=os.environ | (env or {}), **streams)


def kill(process):
    """SIGKILL a launch and all that it started."""
    for member in [*process.children(recursive=True), process]:
        try:
            member.kill()
        except psutil.NoSuchProcess:
            continue


def finish(process, code=0, seconds=120):
    """Wait for a launch, expect `code` unless it is None, and return what it printed."""
    try:
        out, err = process.communicate(timeout=seconds)
    except subprocess.TimeoutExpired:
        kill(process)
        raise
    assert code in (None, process.returncode), out + err
    return out, err
