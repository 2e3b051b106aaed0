"""How often the 95% interval holds the truth, with the real controller on computed runs."""

import pytest

from tests.support import problems
from tests.support.simulation import coverage

pytestmark = pytest.mark.benchmark


@pytest.mark.parametrize("problem", problems.PROBLEMS)
def test_interval_covers_exact_mean_in_93_to_97_of_100_seeds(problem):
    share, cost = coverage(*problems.PROBLEMS[problem](), seeds=1000)
    print(f"\n{problem}: coverage {share:.1%}, median cost {cost:.0f}")
    assert 0.93 <= share <= 0.97
