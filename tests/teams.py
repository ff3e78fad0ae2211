"""Ranks as threads, to test ownership without a launcher."""

from concurrent.futures import ThreadPoolExecutor
from queue import Queue

import numpy as np


class ThreadTeam:
    def __init__(self, rank, mail):
        self.rank, self.size, self.mail = rank, len(mail), mail

    def sum(self, values):
        for peer in range(self.size):
            self.mail[self.rank][peer].put(np.array(values, float))
        return sum(self.mail[peer][self.rank].get(timeout=60) for peer in range(self.size))

    def exchange(self, sends, receives):
        for peer, buffer in sends:
            self.mail[self.rank][peer].put(buffer.copy())
        for peer, buffer in receives:
            buffer[...] = self.mail[peer][self.rank].get(timeout=60)


def on_ranks(size, task):
    """Return what `task(team)` gives on each of `size` ranks."""
    mail = [[Queue() for _ in range(size)] for _ in range(size)]
    with ThreadPoolExecutor(size) as pool:
        return list(pool.map(task, [ThreadTeam(rank, mail) for rank in range(size)]))
