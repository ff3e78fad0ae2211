import numpy as np
import pytest

from pfb_faceted.core.communicator import SerialCommunicator
from pfb_faceted.core.groups import Groups


@pytest.mark.parametrize("bits", [3, 20, 52, 53, 54, 62])
@pytest.mark.parametrize("count", [1, 1000, 1024])
def test_keys_of_any_range_are_grouped_as_numpy_does(bits, count):
    generator = np.random.default_rng(bits)
    keys = generator.choice(generator.integers(-(2 ** (bits - 1)), 2 ** (bits - 1), 300), count)
    groups = Groups.of(keys, SerialCommunicator())
    expected = np.unique(keys, return_inverse=True, return_counts=True)
    for ours, theirs in zip((groups.keys, groups.labels, groups.counts), expected, strict=True):
        np.testing.assert_array_equal(ours, theirs)
