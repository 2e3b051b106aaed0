"""Random flood-like problems with exact answers.

Constants are set on the even draws only, and figures are reported on the odd ones.

Each problem has standard normal inputs, and two independent directions among them: a load, and a value. The output
at a level is  background(value) + response(load - threshold) * size(value),  where the threshold, the size and the
background move with the level. The two factors are independent, so moments are products of integrals in one dimension.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize, special

from mlmf_hpc import Campaign

FAMILIES = ["smooth", "skewed", "breach", "hidden", "polder", "overtopping", "steep", "damage", "chance"]
# The midpoint rule, on steps so fine that a jump costs under a millionth. They are shifted to put the jump on an edge.
_STEP = 0.002
_NODES = np.arange(-9, 9, _STEP) + _STEP / 2


def _density(z):
    return np.exp(-z * z / 2) / math.sqrt(2 * math.pi) * _STEP


@dataclass(frozen=True)
class Flood:
    family: str
    load: np.ndarray
    value: np.ndarray
    threshold: float
    background: float  # its size beside the response's
    skew: float  # of the background
    tail: float  # the spread of the logarithm of the response's size
    shift: float  # of the threshold, at the coarsest level
    error: float  # relative, at the coarsest level
    decay: float  # of both, from level to level
    width: float  # of a steep response

    def response(self, over):
        if self.family in ("polder", "overtopping"):
            return np.maximum(over, 0) ** (1.5 if self.family == "overtopping" else 1)
        if self.family in ("smooth", "skewed"):
            return np.exp(0.3 * over)
        return special.expit(over / self.width) if self.family == "steep" else 1.0 * (over > 0)

    def crest(self, level):
        return self.threshold + self.shift * self.decay**level

    def factors(self, value, level):
        error = self.error * self.decay**level
        return self.background * np.exp(self.skew * value) * (1 + error * np.cos(value)), np.exp(
            self.tail * (1 - error) * value
        )

    def __call__(self, inputs, level):
        z = np.stack([inputs[f"z{k}"] for k in range(len(self.load))], axis=-1)
        background, size = self.factors(z @ self.value, level)
        return background + self.response(z @ self.load - self.crest(level)) * size


@dataclass(frozen=True)
class Drawn:
    high: Flood
    low: Flood | None
    costs: list
    share: float  # the low-fidelity model's cost beside the high-fidelity one's
    runs: int  # that plain Monte Carlo needs

    @cached_property
    def _parts(self):
        finest = len(self.costs) - 1
        return *self.high.factors(_NODES, finest), self.high.response(_NODES), self.high.crest(finest)

    @cached_property
    def moments(self):
        """The output's mean and variance."""
        (background, size, response, crest), weights = self._parts, _density(_NODES)
        first, second = (response**power @ _density(_NODES + crest) for power in (1, 2))
        mean = weights @ (background + first * size)
        return mean, weights @ (background**2 + 2 * first * background * size + second * size**2) - mean**2

    def chance_above(self, level):
        background, size, response, crest = self._parts
        # The response rises with the load, so the output exceeds the level beyond one load for each value.
        edge = np.append(_NODES - _STEP / 2, np.inf)[np.searchsorted(response, (level - background) / size, "right")]
        return float(_density(_NODES) @ special.ndtr(-edge - crest))

    def quantile(self, probability):
        return optimize.brentq(lambda level: self.chance_above(level) - (1 - probability), -1, 1e4, xtol=1e-7)

    @cached_property
    def exceed(self):
        return 0.5 + self.high.background if self.high.family == "chance" else None

    @property
    def truth(self):
        return self.moments[0] if self.exceed is None else self.chance_above(self.exceed)

    @property
    def monte_carlo_cost(self):
        return self.runs * self.costs[-1]

    def campaign(self, **keys):
        variance = self.moments[1] if self.exceed is None else self.truth * (1 - self.truth)
        models = [(self.high, 1), *([(self.low, self.share)] if self.low else [])]
        return Campaign(
            levels=list(range(len(self.costs))),
            outputs=["y"],
            inputs={f"z{k}": {"distribution": "normal", "mean": 0, "std": 1} for k in range(len(self.high.load))},
            target={"epsilon": math.sqrt(2 * variance / self.runs), "exceed": self.exceed},
            models=[
                {"name": f"m{k}", "python": model, "vectorized": True, "cost": [share * cost for cost in self.costs]}
                for k, (model, share) in enumerate(models)
            ],
            **keys,
        )


def draw(number):
    rng, family = np.random.default_rng([2026, number]), FAMILIES[number // 2 % len(FAMILIES)]

    def between(low, high):
        return float(np.exp(rng.uniform(math.log(low), math.log(high))))

    def turned(direction, angle):
        other = rng.normal(size=len(direction))
        other -= (other @ direction) * direction
        return math.cos(angle) * direction + math.sin(angle) * other / np.linalg.norm(other)

    load, value = np.linalg.qr(rng.normal(size=(rng.integers(2, 9), 2)))[0].T
    wet = between(0.015, 0.3)
    background = {"polder": 0, "damage": 0, "smooth": 1, "skewed": 1, "hidden": between(0.5, 2)}.get(
        family, between(0.01, 0.2)
    )
    high = Flood(
        family,
        load,
        value,
        threshold=-special.ndtri(wet),
        background=background,
        skew=between(0.6, 1.1) if family == "skewed" else between(0.1, 0.4),
        tail=between(0.5, 1.3) if family == "damage" else between(0.02, 0.4),
        shift=between(0.05, 0.5) * rng.choice([-1, 1]),
        error=between(0.05, 0.3),
        decay=between(0.25, 0.6),
        width=between(0.02, 0.2),
    )
    low = replace(
        high,
        load=turned(load, between(0.02, 0.5)),
        value=turned(value, between(0.02, 0.5)),
        threshold=high.threshold + rng.normal(0, 0.15),
        tail=high.tail * between(0.7, 1.1),
        error=high.error * between(0.7, 1.4),
    )
    growth = between(3, 8)
    costs = [growth**level for level in range(rng.choice([1, 2, 3, 3, 4, 4]))]
    # Enough runs for 25 to 400 floods, and so for an error of about 5 to 20%.
    runs = round(max(between(25, 400) / wet, 500))
    return Drawn(high, low if rng.random() < 0.7 else None, costs, between(0.003, 0.1), runs)
