"""The highest of a few planes, fitted to the order of an output's values.

A structure fails in its weakest way, so its margin is often the highest of a few smooth ones. A Gaussian process alone
follows such kinks poorly. The fit is the partition method of Magnani and Boyd (2009). It alternates with moving the
values onto the fit's own scale, rank by rank, so no rising function of the output changes it.

*Planes* are (planes, coordinates + 1), with the constant last.
"""

import numpy as np
from scipy import special, stats

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.tuning import Tuning

# Starts that are tried side by side for each number of planes, and the steps that each gets. They bound the time.
_STARTS = 12
_STEPS = 20
# It keeps a plane that has fewer runs than coordinates as flat as they allow.
_RIDGE = 1e-2


def highest(planes: Array, points: Array) -> Array:
    return (points @ planes[:, :-1].T + planes[:, -1]).max(axis=1)


def on_scale_of(fitted: Array, values: Array) -> Array:
    """The fitted values in the order of the real ones, standardised. `fitted` may have a row for each of several fits.

    Equal values, such as those of a dry bed, only bound the margin. So they keep the fit's order.
    """
    order = np.lexsort((fitted, np.broadcast_to(values, fitted.shape)))
    matched = np.empty(fitted.shape)
    np.put_along_axis(matched, order, np.sort(fitted), axis=-1)
    matched -= matched.mean(axis=-1, keepdims=True)
    return ratio(matched, matched.std(axis=-1, keepdims=True))


def fit_planes(points: Array, values: Array, tuning: Tuning) -> Array:
    """Planes are added until two in a row bring no gain, by the Bayesian information criterion."""
    count = len(points)
    regressors = np.column_stack([points, np.ones(count)])
    scores = special.ndtri((stats.rankdata(values) - 0.5) / count)
    generator = np.random.default_rng(0)
    members = np.zeros((1, count), int)
    fits = []
    for size in range(1, tuning.most_planes + 1):
        planes, misfits = _alternated(regressors, values, scores, members, size)
        # A rank is known to no better than one place.
        criteria = count * np.log(misfits + count**-2.0) + size * regressors.shape[1] * np.log(count)
        fits.append((criteria.min(), planes[criteria.argmin()]))
        _, best = min(fits, key=lambda fit: fit[0])
        if size >= len(best) + 2 or (size + 1) * regressors.shape[1] > count:
            break
        members = _with_another_plane(fits[-1][1], regressors, values, generator)
    # Rounding makes the stored numbers the same on every processor, nearly always.
    return best.round(5)


def _alternated(regressors: Array, values: Array, scores: Array, members: Array, size: int) -> tuple[Array, Array]:
    """For each start: the best planes that it passed, and their mean squared error in the normal scores of the ranks.

    `members` gives each run's plane, as (starts, runs).
    """
    count, width = regressors.shape
    products = (regressors[:, :, None] * regressors[:, None, :]).reshape(count, -1)
    penalty = _RIDGE * np.eye(width)
    by_rank = special.ndtri((np.arange(count) + 0.5) / count)
    targets = np.tile(scores, (len(members), 1))
    best = np.zeros((len(members), size, width))
    least_misfits = np.full(len(members), np.inf)
    for _ in range(_STEPS):
        belongs = 1.0 * (members[:, None, :] == np.arange(size)[:, None])
        grams = (belongs @ products).reshape(-1, size, width, width) + penalty
        planes = np.linalg.solve(grams, ((belongs * targets[:, None]) @ regressors)[..., None])[..., 0]
        planes[~belongs.any(axis=2), -1] = -1e3  # A plane that has lost its runs stays out of the way.
        heights = planes @ regressors.T
        members = heights.argmax(axis=1)
        fitted = heights.max(axis=1)
        targets = on_scale_of(fitted, values)
        misfits = ((by_rank[_ranks(fitted)] - by_rank[_ranks(targets)]) ** 2).mean(axis=1)
        misfits[np.ptp(fitted, axis=1) == 0] = 2.0
        is_better = misfits < least_misfits
        best[is_better] = planes[is_better]
        least_misfits[is_better] = misfits[is_better]
    return best, least_misfits


def _ranks(rows: Array) -> Array:
    return rows.argsort(axis=1, kind="stable").argsort(axis=1, kind="stable")


def _with_another_plane(planes: Array, regressors: Array, values: Array, generator: np.random.Generator) -> Array:
    """Starts in which a new plane gets the runs that lie in the direction of one that is fitted too low."""
    heights = regressors @ planes.T
    fitted = heights.max(axis=1)
    shortfalls = on_scale_of(fitted, values) - ratio(fitted - fitted.mean(), fitted.std())
    worst = np.argsort(-shortfalls, kind="stable")
    seeds = [*worst[: _STARTS // 2], *generator.choice(worst[: len(worst) // 2], _STARTS // 2)]
    reach = regressors[seeds, :-1] @ regressors[:, :-1].T
    shares = generator.uniform(0.1, 0.5, len(seeds))
    is_taken = _ranks(-reach) < shares[:, None] * len(fitted)
    return np.where(is_taken, len(planes), heights.argmax(axis=1))
