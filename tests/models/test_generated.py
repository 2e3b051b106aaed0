"""A campaign gives what its deck gives by hand, or refuses it by name."""

import pytest

from tests.support.generated import campaigns, recorded, sfincs, xbeach


@pytest.mark.parametrize("name", recorded.CASES)
def test_a_recorded_case_gives_what_the_solver_gave_by_hand(name, tmp_path):
    assert recorded.replayed_faults(name, tmp_path) == []


@pytest.mark.cluster
@campaigns.needs_solvers
@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize("solver", [sfincs, xbeach], ids=["sfincs", "xbeach"])
def test_a_generated_deck_gives_what_the_real_solver_gives_by_hand(solver, seed, tmp_path):
    assert campaigns.faults(solver.generate(tmp_path / "case", seed), solver.truths) == []
