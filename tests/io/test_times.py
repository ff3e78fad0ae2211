"""Times as CASA writes them. The wanted rows are those of casacore 3.5's MSSelection."""

import numpy as np
import pytest

from pfb_faceted.core.casa_syntax import time_mask
from pfb_faceted.core.errors import OptionError
from pfb_faceted.settings import InfoSettings

# Every ten minutes from 2012/06/03/03:05:00.
TIMES = 56081 * 86400 + 11100 + 600.0 * np.arange(6)


def chosen(text):
    return np.flatnonzero(time_mask(InfoSettings(ms="a.ms", timerange=text).timerange, TIMES))


@pytest.mark.parametrize(
    "text", ["03:20:00~03:40:00", "03:20:~03:40:", "03:20:00+00:20:00", "03:20:00+0:20:"]
)
def test_casas_forms(text):
    assert chosen(text).tolist() == [2, 3]


def test_two_fields_are_hours_and_minutes_unless_they_may_be_casas_length():
    assert chosen("03:20~03:40").tolist() == chosen("03:20+0:20").tolist() == [2, 3]
    for text in ("03:20:00+20:00", "2012/06/03/03:20:00.5 + 0:20, >04:00:00"):
        with pytest.raises(OptionError, match="hours, minutes and seconds"):
            chosen(text)
