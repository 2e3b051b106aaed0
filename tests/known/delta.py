"""The delta without breaches: its exact return levels, and the sampling strategies of Diermanse et al."""

import copy
import tomllib

import numpy as np
from scipy import stats
from scipy.optimize import elementwise

from mlmf_hpc import Campaign, examples
from mlmf_hpc.inference.ranked import weighted_quantiles

FILE = examples._HOME / "delta/campaign.toml"
KEYS = tomllib.loads(FILE.read_text(encoding="utf-8"))
STREAM = "level0"
_STEPS = {"discharge": 200, "sea_level": 0.05, "barrier_fails": 1}


def tail(lower):
    return {"distribution": "tail", "lower": lower}


def uniform(lower, upper):
    return {"distribution": "uniform", "lower": lower, "upper": upper}


def split(lower, middle, upper):
    return {"distribution": "split", "lower": lower, "middle": middle, "upper": upper}


def bernoulli(probability):
    return {"distribution": "bernoulli", "probability": probability}


# The proposals for the year's highest discharge, the day's discharge, the year's highest sea level, the tide and
# the barrier.
STRATEGIES = {
    "crude": (None, None, None, None, None),
    1: (tail(12_700), tail(7_500), None, None, None),
    2: (uniform(10_000, 24_000), uniform(10_000, 24_000), None, None, None),
    3: (uniform(10_000, 24_000), uniform(10_000, 24_000), uniform(2, 7), uniform(1.2, 6), None),
    4: (uniform(6_000, 24_000), uniform(500, 14_000), uniform(2, 7), uniform(1.2, 6), None),
    5: (uniform(6_000, 24_000), uniform(500, 14_000), uniform(2, 7), split(1.2, 2.5, 6), None),
    6: (uniform(6_000, 24_000), uniform(500, 14_000), uniform(2, 7), split(1.2, 2.5, 6), bernoulli(0.1)),
}


def inputs_with(proposals):
    """The example's `inputs` and `events`, with these proposals in place of its own."""
    keys = copy.deepcopy({key: KEYS[key] for key in ("inputs", "events")})
    river, storm = (event["inputs"] for event in keys["events"])
    barrier = keys["inputs"]["barrier_fails"]
    tables = river["discharge"], storm["discharge"], storm["sea_level"], river["sea_level"], barrier
    for table, proposal in zip(tables, proposals, strict=True):
        del table["proposal"]
        table.update({"proposal": proposal} if proposal else {})
    return keys


def draw(campaign, count):
    """The inputs by name, and their weights, as the campaign's own run has them."""
    sampler = campaign.sampler()
    inputs, weights = sampler.weighted(STREAM, 0, count)
    return dict(zip(sampler.names, inputs.T, strict=True)), weights


def tide_exceeds(level):
    """The highest of 12 tides."""
    return -np.expm1(-12 * np.exp(-np.maximum((level - 1.0) / 0.212, -50)))


def storm_exceeds(level):
    """The highest of 7.24 storms."""
    one = np.exp((1.97 / 0.0157) ** 0.57 - (np.maximum(level, 1.97) / 0.0157) ** 0.57)
    return 1 - np.maximum(1 - one, 0) ** 7.24


def cells(distribution, edges):
    """The middle and the probability of each cell, given that the value lies in one of them."""
    mass = -np.diff(distribution.sf(edges))
    return (edges[1:] + edges[:-1]) / 2, mass / mass.sum()


_LOG_VARIANCE = np.log1p((1200 / 2300) ** 2)
_DAILY_DISCHARGE = stats.lognorm(_LOG_VARIANCE**0.5, scale=2300 * np.exp(-_LOG_VARIANCE / 2))
# Written apart from the campaign file and from the product's distributions, so that it checks both.
LOADS = [
    (*cells(stats.gumbel_r(6612, 1316), np.linspace(2_000, 32_000, 3001)), tide_exceeds),
    (*cells(_DAILY_DISCHARGE, np.geomspace(500, 14_000, 301)), storm_exceeds),
]


class IntactDelta:
    """`water` is the example's delta_water module. `chosen` picks some of its places."""

    def __init__(self, water, chosen=slice(None)):
        self.water, self._chosen = water, chosen
        self.places = np.array(water.PLACES)[chosen]
        self.km = self._flat(water.KM)[0]

    def _flat(self, values):
        """One row for each event and one column for each place."""
        whole = values * np.ones((1, *self.water.SEA_SHARE.shape))
        return whole.reshape(len(whole), -1)[:, self._chosen]

    def levels(self, inputs, level=0):
        return self._flat(self.water.water_levels(inputs["discharge"], inputs["sea_level"], inputs["barrier_fails"])).T

    def campaign(self, proposals, years=1000, seed=0):
        model = {"name": "intact", "python": self.levels, "vectorized": True, "cost": [1]}
        keys = {"outputs": self.places.tolist(), "target": {"samples": 2 * years}, "models": [model]}
        return Campaign(seed=seed, **keys, **inputs_with(proposals))

    def frequencies(self, levels, places=slice(None)):
        """How often a year each place's level is exceeded: by event type, state of the barrier and place.

        The sum is over cells of discharge. In each, the sea level that just gives the level is solved for exactly.
        """
        closing, found = self.water.CLOSING_LEVEL, []
        for discharge, probability, sea_exceeds in LOADS:
            discharge = discharge[:, None, None]
            rise, share = self._flat(self.water.river_rise(discharge)), self._flat(self.water.SEA_SHARE)
            inside = (levels - rise[:, places]) / share[:, places]
            passed = self._flat(self.water.surge_passed(discharge, np.zeros(1)))[:, places]
            outside = np.where(inside > closing, closing + (inside - closing) / passed, inside)
            found.append([0.99 * probability @ sea_exceeds(outside), 0.01 * probability @ sea_exceeds(inside)])
        return np.array(found)

    def exact(self, period):
        def excess(levels, places):
            return np.log(period * self.frequencies(levels, places.astype(int)).sum(axis=(0, 1)))

        ends = {"discharge": np.array([3e3, 28e3]), "sea_level": np.array([1.0, 6.0]), "barrier_fails": np.ones(2)}
        bracket, places = tuple(self.levels(ends).T), np.arange(len(self.places))
        root = elementwise.find_root(excess, bracket, args=(places,), tolerances={"xatol": 1e-4})
        assert root.success.all()
        return root.x

    def estimates(self, campaign, periods):
        """The product's point estimates, by period and place, with no intervals and none refused."""
        inputs, weights = draw(campaign, campaign.target.samples)
        tails = 1 / (2 * np.array(periods, dtype=float))
        return np.array([weighted_quantiles(row, weights, tails) for row in self.levels(inputs)]).T

    def crude_estimates(self, years, seed, periods, floor):
        """The same for crude sampling, sooner. Every estimate must lie above its place's `floor`."""
        inputs, _ = draw(self.campaign(STRATEGIES["crude"], years, seed), 2 * years)
        # Levels rise with every load, so an event is of no account if it stays low with its loads rounded up.
        rounded = np.ceil([inputs[name] / step for name, step in _STEPS.items()]).astype(int)
        _, first, cell = np.unique(
            np.ravel_multi_index(rounded, rounded.max(axis=1) + 1), return_index=True, return_inverse=True
        )
        bounds = self.levels(
            {name: row[first] * step for row, (name, step) in zip(rounded, _STEPS.items(), strict=True)}
        )
        kept = (floor < bounds.T).any(axis=1)[cell]
        levels = self.levels({name: values[kept] for name, values in inputs.items()})
        found = np.sort(levels)[:, -1 - years // np.array(periods)].T
        assert (found > floor).all()
        return found
