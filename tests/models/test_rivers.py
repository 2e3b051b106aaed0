"""A coarser grid keeps narrow rivers open."""

import heapq

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.decks import prepared, solver, write_deck


def spill_levels(bed):
    """The lowest level at which each cell is joined to the first column, by flooding from there."""
    levels = np.full(bed.shape, np.inf)
    front = [(height, row, 0) for row, height in enumerate(bed[:, 0])]
    heapq.heapify(front)
    while front:
        level, row, column = heapq.heappop(front)
        if level < levels[row, column]:
            levels[row, column] = level
            for cell in (row + 1, column), (row - 1, column), (row, column + 1), (row, column - 1):
                if 0 <= cell[0] < bed.shape[0] and 0 <= cell[1] < bed.shape[1]:
                    heapq.heappush(front, (max(level, bed[cell]), *cell))
    return levels


def land_with_a_river(seed, size=41):
    """Land at 5 m, with a winding river that is one cell wide and 2 m deep. Returns the bed and the river's head."""
    rng = np.random.default_rng(seed)
    bed = np.full((size, size), 5.0)
    bed[:, :8] = -4
    row = int(rng.integers(10, 30))
    for column in range(8, size - 4):
        turned = int(np.clip(row + rng.integers(-2, 3), 2, size - 3))
        bed[min(row, turned) : max(row, turned) + 1, column] = -2
        row = turned
    return bed, (row, column)


def coarse_bed(folder, kind, bed, factor, **files):
    if kind == "sfincs":
        mask = np.where(np.arange(bed.shape[1]) == 0, 2, 1) + np.zeros(bed.shape, int)
        write_deck(folder / "deck", mask, bed, as_text=True, **files)
    else:
        (folder / "deck").mkdir()
        sizes = f"nx = {bed.shape[1] - 1}\nny = {bed.shape[0] - 1}\n"
        (folder / "deck/params.txt").write_text(sizes + "dx = 10\ndy = 10\nposdwn = -1\ndepfile = dep")
        np.savetxt(folder / "deck/dep", bed)
    return np.loadtxt(prepared(solver(folder / "deck", refine=[factor]), folder / "run").file("depfile"))


@given(st.integers(0, 999), st.sampled_from([0.1, 0.2, 0.25, 0.5]), st.booleans())
def test_the_sea_reaches_the_head_of_any_river_to_within_a_cell_and_a_gauge_there(
    tmp_path_factory, seed, factor, has_gauge
):
    bed, head = land_with_a_river(seed)
    files = {"obsfile": f"{10 * head[1] + 5} {10 * head[0] + 5}"} if has_gauge else {}
    coarse = coarse_bed(tmp_path_factory.mktemp("river"), "sfincs", bed, factor, **files)
    reach = 0.501 if has_gauge else 1.501  # A place on the side of a cell is in both neighbours.
    rows, columns = (np.abs(np.arange(len(coarse)) - index * factor) < reach for index in head)
    assert spill_levels(coarse)[rows][:, columns].min() < -1.5
    assert coarse.min() >= bed.min()
    assert (coarse == 5).mean() > 0.25  # The land stays.


def test_an_inlet_in_xbeach_still_fills_its_lagoon(tmp_path):
    bed = np.full((17, 33), -2.0)
    bed[:, 10:18] = 5
    bed[6, 10:18] = -1
    levels = spill_levels(coarse_bed(tmp_path, "xbeach", bed, 0.25))
    assert levels[:, 5:] == pytest.approx(-1)


def test_a_plain_slope_is_only_interpolated(tmp_path):
    bed = np.linspace(-10, 10, 41) + np.zeros((41, 1))
    assert coarse_bed(tmp_path, "sfincs", bed, 0.1) == pytest.approx(bed[::10, ::10])
