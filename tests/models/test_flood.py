"""Times of flooding, from the greatest depth in each window."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mlmf_hpc.models.readers.flood import WINDOWS, FloodPeaks, Inundation, windows_from_maxima

LENGTH = 3600
BED = np.linspace(-0.5, 1.5, 41)


class Surge(Inundation):
    """The level rises evenly from 0 to 1 m at the time `peak`, and falls evenly to 0 at the end."""

    length = LENGTH
    speed = depth_speed = None

    def __init__(self, peak):
        self.peak = peak

    def peaks(self, wet_depth):
        level = np.where(wet_depth < 1 - BED, 1, np.nan)
        return FloodPeaks(level, level - BED)

    def windows(self, wet_depth):
        edges = np.linspace(0, LENGTH, WINDOWS + 1)
        highest = np.interp(np.clip(self.peak, edges[:-1], edges[1:]), [0, self.peak, LENGTH], [0, 1, 0])
        at_rest = np.maximum(-BED, 0)
        return windows_from_maxima(edges[1:], at_rest, np.maximum(highest[:, None] - BED, 0), at_rest, wet_depth)


@given(st.floats(600, 3000), st.floats(0.005, 0.4))
def test_arrival_and_duration_are_within_a_window_of_the_exact_ones(peak, wet_depth):
    needed = np.where(BED + wet_depth < 1, np.maximum(BED + wet_depth, 0), np.nan)
    flood = Surge(peak)
    within = {"abs": LENGTH / WINDOWS, "nan_ok": True}
    assert flood.quantity("arrival_time", wet_depth) == pytest.approx(peak * needed, **within)
    assert flood.quantity("duration", wet_depth) == pytest.approx(LENGTH * (1 - needed), **within)
