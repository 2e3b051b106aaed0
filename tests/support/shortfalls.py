"""Targets that are known to be missed."""

import pytest


def known_shortfall(figure, *, target, bound, cause):
    """A strict xfail, for a figure between its target and a bound.

    It fails if the figure is worse than the bound. It also fails if the target is met, so that the mark is removed.
    """
    sign = 1 if bound > target else -1
    assert sign * figure <= sign * bound, f"{figure:.3g} is worse than the bound of {bound:g}"
    assert sign * figure > sign * target, f"{figure:.3g} now meets the target of {target:g}"
    pytest.xfail(f"{figure:.3g}, against a target of {target:g}: {cause}")
