"""One event in a synthetic delta: water levels, then breaches, then fatalities."""

from collections.abc import Mapping

import numpy as np
from delta_dikes import INTAKE, breaching_levels, flood
from delta_polders import POLDERS, fatalities
from delta_water import PLACES, Array, water_levels


def with_retention(inputs: Mapping[str, Array], level: int, rng: np.random.Generator) -> dict[str, Array]:
    """Water that flows into a polder lowers the river downstream."""
    return _outputs(inputs, rng, INTAKE)


def without_retention(inputs: Mapping[str, Array], level: int, rng: np.random.Generator) -> dict[str, Array]:
    """Polders flood, but the river keeps the levels that it has without breaches."""
    return _outputs(inputs, rng, 0.0)


def _outputs(inputs: Mapping[str, Array], rng: np.random.Generator, intake: float) -> dict[str, Array]:
    discharge = inputs["discharge"]
    evacuated = inputs["evacuated"]
    events = len(discharge)
    intact = water_levels(discharge, inputs["sea_level"], inputs["barrier_fails"])
    # Both floods meet the same dikes, so that the two totals differ by retention alone.
    strength = breaching_levels(events, rng)
    actual = flood(intact, discharge, strength, intake)
    unretained = flood(intact, discharge, strength, intake=0.0)
    by_polder = fatalities(actual.overload, evacuated).reshape(events, -1)
    by_polder_unretained = fatalities(unretained.overload, evacuated).reshape(events, -1)
    return {
        "fatalities": by_polder.sum(axis=1),
        "fatalities_without_retention": by_polder_unretained.sum(axis=1),
        **dict(zip(POLDERS, by_polder.T, strict=True)),
        **dict(zip(PLACES, actual.levels.reshape(events, -1).T, strict=True)),
    }
