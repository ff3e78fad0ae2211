"""Sums over groups of samples, which may lie on several ranks."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.team import Team


class Groups:
    """The samples that share an integer key. All ranks number the groups alike, in key order.

    Attributes:
        keys: (group,) in ascending order.
        labels: the group of each of this rank's samples.
        counts: (group,) numbers of samples.
    """

    def __init__(self, keys: NDArray[np.integer], team: Team) -> None:
        self.team = team
        self.keys, labels = np.unique(keys, return_inverse=True)
        if team.size > 1:
            own, self.keys = self.keys, np.unique(team.concatenate(self.keys))
            labels = np.searchsorted(self.keys, own)[labels]
        self.labels = labels.astype(np.int32)
        self.counts = team.sum(np.bincount(labels, minlength=len(self)))

    def __len__(self) -> int:
        return len(self.keys)

    def sum(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return the (group,) sums of real or complex (sample,) values, in double precision."""
        if np.iscomplexobj(values):
            return self.sum(values.real) + 1j * self.sum(values.imag)
        return self.team.sum(np.bincount(self.labels, values, len(self)))

    def spread(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return for each sample the value of its group."""
        return values[self.labels]
