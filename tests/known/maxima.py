"""Paired maxima and series with known answers, drawn without the package's own samplers."""

import numpy as np
from scipy import signal, stats


def logistic_variates(dep, count, rng):
    """Gumbel pairs, by mixing over a positive stable variate, which Kanter's formula gives."""
    angle, exponential = rng.uniform(0, np.pi, count), rng.exponential(size=count)
    if dep == 1:
        return rng.gumbel(size=(2, count))
    shift = dep * np.log(np.sin(dep * angle)) + (1 - dep) * np.log(np.sin((1 - dep) * angle) / exponential)
    return dep * rng.gumbel(size=(2, count)) + shift - np.log(np.sin(angle))


def normal_variates(correlation, count, rng):
    """Gumbel pairs with a normal dependence, which none of the models describes."""
    scores = rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], count).T
    return -np.log(-stats.norm.logcdf(scores))


def expensive_margin(shape=0.1):
    return stats.genextreme(-shape, 3, 0.5)


def maxima(variates, pairs, shape=0.1):
    """The expensive column stops after `pairs` rows."""
    first, second = stats.gumbel_r.sf(variates)
    high = np.where(np.arange(len(first)) < pairs, expensive_margin(shape).isf(first), np.nan)
    return {"high": high, "low": stats.genextreme(0.05 - shape, 2, 0.3).isf(second)}


def autoregression(memory, count, rng):
    """Its long-run variance is 1 / (1 - memory)²."""
    return signal.lfilter([1], [1, -memory], rng.standard_normal(count + 2000))[2000:]


def as_csv(columns):
    rows = (",".join("" if np.isnan(v) else f"{v:.8g}" for v in row) for row in zip(*columns.values(), strict=True))
    return "\n".join([",".join(columns), *rows]) + "\n"
