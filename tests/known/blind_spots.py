"""More kinds of random problem with exact answers: those that a few runs, or an emulator of them, easily miss.

As in `generator.py`, constants are set on the even draws only, and figures are reported on the odd ones.
"""

import math

import numpy as np
from scipy import special

from mlmf_hpc import Campaign
from tests.known.literature import TEN_PER_CENT
from tests.known.problems import NORMAL

HOUR = 3600


def _between(rng, low, high):
    return float(np.exp(rng.uniform(math.log(low), math.log(high))))


def _scores(inputs, width):
    return np.column_stack([inputs[f"z{k}"] for k in range(width)])


def _noise(z):
    """Standard normal, from digits of an input that no emulator can follow. It stands for a model's own numbers."""
    return special.ndtri(np.clip(z[:, 0] * 1e7 % 1, 1e-9, 1 - 1e-9))


class _Background:
    """A smooth output with a mean of 0 and a standard deviation of about 1."""

    def __init__(self, rng, width):
        self.width = width
        slopes = rng.normal(size=width)
        self._slopes = slopes / np.linalg.norm(slopes)
        self._skew = _between(rng, 0.05, 0.4)

    def __call__(self, z):
        return np.expm1(self._skew * (z @ self._slopes) - self._skew**2 / 2) / self._skew


def _for_the_mean(rng, background, event, standard_error, more_inputs=None):
    """With one level or three, and with a cheap model in a third of the draws. `event` also gets a coarseness."""
    levels = int(rng.choice([1, 1, 3]))
    lacks_event = rng.random() < 0.5

    def high(inputs, level):
        z = _scores(inputs, background.width)
        coarseness = 0.4**level - 0.4 ** (levels - 1)
        return background(z) + 0.2 * coarseness * np.sin(z[:, 0]) + event(inputs, z, coarseness)

    def low(inputs, level):
        z = _scores(inputs, background.width)
        return 0.8 * background(z) + 0.1 * z[:, -1] + (0 if lacks_event else 0.8 * event(inputs, z, 0.5))

    costs = [HOUR / 8 ** (levels - 1 - level) for level in range(levels)]
    models = [{"name": "high", "python": high, "cost": costs}]
    if rng.random() < 1 / 3:
        models.append({"name": "low", "python": low, "cost": [cost / 50 for cost in costs]})
    return Campaign(
        levels=range(levels),
        outputs=["y"],
        inputs={f"z{k}": NORMAL for k in range(background.width)} | (more_inputs or {}),
        models=[model | {"vectorized": True} for model in models],
        epsilon=math.sqrt(2) * standard_error,
        method="auto",
    )


def causes(rng, is_oblique=False):
    """A breach that needs two to four inputs, each high or low, in 0.5 to 5% of events.

    It moves the mean by one to six standard errors. If it `is_oblique`, each cause is a mixture of all the inputs.
    """
    count = int(rng.integers(2, 5))
    width = int(rng.integers(count, 9))
    directions = np.eye(width)[rng.permutation(width)[:count]] * rng.choice([-1, 1], (count, 1))
    chance = _between(rng, 0.005, 0.05)
    limits = -special.ndtri(chance ** rng.dirichlet([4] * count))
    size = _between(rng, 3, 20) * rng.choice([-1, 1])
    if is_oblique:
        directions = np.linalg.qr(rng.normal(size=(width, width)))[0][:count]

    def breach(inputs, z, coarseness):
        return size * (z @ directions.T > limits + 0.1 * coarseness).all(axis=1)

    standard_error = abs(chance * size) / _between(rng, 1, 6)
    return _for_the_mean(rng, _Background(rng, width), breach, standard_error), chance * size


def switch(rng):
    """A barrier that is stuck in 0.1 to 3% of events. In half of the draws, that matters only if an input is high."""
    width = int(rng.integers(1, 7))
    chance = _between(rng, 0.001, 0.03)
    limit = rng.choice([-np.inf, 0.0])
    size = _between(rng, 5, 100)

    def flood(inputs, z, coarseness):
        return (
            size
            * (1 + 0.1 * coarseness)
            * inputs["stuck"]
            * (z[:, 0] > limit)
            * (1 + 0.2 * np.sin(z[:, -1] * (width > 1)))
        )

    effect = chance * size * special.ndtr(-limit)
    more = {name: {"distribution": "bernoulli", "probability": p} for name, p in [("stuck", chance), ("pump", 0.1)]}
    return _for_the_mean(rng, _Background(rng, width), flood, effect / _between(rng, 1, 6), more), effect


def noise(rng):
    """A smooth model whose own random numbers have 3 to 100% of its standard deviation."""
    size = _between(rng, 0.03, 1)
    background = _Background(rng, int(rng.integers(1, 9)))
    return _for_the_mean(rng, background, lambda inputs, z, coarseness: size * _noise(z), _between(rng, 0.01, 0.1)), 0.0


def _for_a_chance(model, width, outputs=("y",)):
    return Campaign(
        outputs=list(outputs),
        inputs={f"z{k}": NORMAL for k in range(width)},
        models=[{"name": "high", "python": model, "vectorized": True, "cost": [HOUR]}],
        target={"exceed": 0, "epsilon": TEN_PER_CENT, "relative": True},
        method="auto",
    )


def units(rng, are_apart=False):
    """Two or three ways of failing, whose margins differ in size by up to 1,000 times, and in shape.

    Their greatest is the only output, unless they `are_apart`. Each has a chance of about 1e-2 to 1e-6.
    """
    count = int(rng.integers(2, 4))
    width = int(rng.integers(count, 9))
    directions = np.linalg.qr(rng.normal(size=(width, width)))[0][:count]
    limits = rng.uniform(2.4, 4.6) + rng.uniform(0, 0.3, count)
    sizes = 10 ** rng.uniform(0, 3, count)
    bends = rng.uniform(-0.4, 0.4, count)

    def margins(inputs, level):
        return (sizes * np.expm1(bends * (_scores(inputs, width) @ directions.T - limits)) / bends).T

    chance = -np.expm1(special.log_ndtr(limits).sum())
    if not are_apart:
        return _for_a_chance(lambda inputs, level: margins(inputs, level).max(axis=0), width), chance
    names = [f"way{k}" for k in range(count)]
    return _for_a_chance(margins, width, [*names, {"name": "y", "any_above": dict.fromkeys(names, 0)}]), chance


def _beyond_a_plane(rng, response):
    width = int(rng.integers(1, 9))
    direction = rng.normal(size=width)
    direction /= np.linalg.norm(direction)
    limit = rng.uniform(2.4, 4.7)

    def model(inputs, level):
        z = _scores(inputs, width)
        return response(z @ direction, z, limit)

    return _for_a_chance(model, width), special.ndtr(-limit)


def noisy_margin(rng):
    """A rare event, of whose margin's standard deviation the model's own random numbers make 3 to 30%."""
    size = _between(rng, 0.03, 0.3)
    return _beyond_a_plane(rng, lambda load, z, limit: math.sqrt(1 - size**2) * load + size * _noise(z) - limit)


def dry_margin(rng):
    """A rare event, whose depth is 0 until it happens."""
    return _beyond_a_plane(rng, lambda load, z, limit: np.maximum(load - limit, 0) ** 1.5)


KINDS = {
    "causes": causes,
    "oblique causes": lambda rng: causes(rng, is_oblique=True),
    "switch": switch,
    "noise": noise,
    "units": units,
    "units apart": lambda rng: units(rng, are_apart=True),
    "noisy margin": noisy_margin,
    "dry margin": dry_margin,
}


def draw(kind, number):
    """A campaign, and its true mean or chance."""
    campaign, truth = KINDS[kind](np.random.default_rng([2027, number]))
    return campaign.replace(seed=number), truth
