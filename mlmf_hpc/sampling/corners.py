"""Samples in which several inputs are high or low together, to find a breach that needs them all."""

import itertools

import numpy as np
from scipy.spatial import distance

from mlmf_hpc.arrays import Array
from mlmf_hpc.sampling.scores import ScoreSpace
from mlmf_hpc.sampling.sobol import sobol_uniforms
from mlmf_hpc.tuning import Tuning


def sign_patterns(width: int) -> Array:
    """Rows of 1 and -1, in which any four columns have all 16 patterns.

    That takes up to 16 rows for five columns, 24 for twelve, and 48 for 24. Further columns are products of two, and
    have most patterns.
    """
    if width <= 4:
        return np.array(list(itertools.product([1.0, -1.0], repeat=width)))
    if width == 5:
        four = sign_patterns(4)
        return np.column_stack([four, four.prod(axis=1)])
    matrix = _hadamard(11 if width <= 12 else 23)
    # A design of Plackett and Burman (1946) and its mirror image, with each row followed by its own.
    signs = np.stack([matrix, -matrix], axis=1).reshape(-1, len(matrix))
    pairs = itertools.cycle(itertools.combinations(range(len(matrix)), 2))
    products = [signs[:, first] * signs[:, second] for first, second in itertools.islice(pairs, width)]
    return np.column_stack([signs, *products])[:, :width]


def _hadamard(prime: int) -> Array:
    """Paley's matrix of one more row than this prime, which leaves 3 when divided by 4."""
    is_square = np.isin(np.arange(prime), np.arange(prime) ** 2 % prime)
    offsets = np.subtract.outer(np.arange(prime), np.arange(prime)) % prime
    matrix = np.ones((prime + 1, prime + 1))
    matrix[1:, 1:] = np.where(is_square[offsets], -1.0, 1.0)
    return matrix


def _pairs_first(signs: Array) -> Array:
    """Reordered, so that a budget which pays for only the first few still has most pairs of inputs in all four ways."""
    shown = signs[:, :24]
    sides = np.hstack([shown > 0, shown < 0])
    pairs = (sides[:, :, None] & sides[:, None, :]).reshape(len(signs), -1)
    counts = np.zeros(pairs.shape[1])
    order: list[int] = []
    for _ in signs:
        gains = pairs @ 8.0**-counts
        gains[order] = -1
        order.append(int(gains.round(9).argmax()))
        counts += pairs[order[-1]]
    return signs[order]


def corners(space: ScoreSpace, tuning: Tuning) -> Array:
    """As scores. Each input goes to both ends of its range in some corner, and a discrete one takes all its values."""
    signs = _pairs_first(sign_patterns(len(space.dimensions)))
    scores = tuning.corner_score * signs
    is_free = np.ones(len(signs), bool)
    for column in range(signs.shape[1]):
        if column in space.discrete:
            scores[:, column] = space.discrete[column].scores[np.where(signs[:, column] > 0, -1, 0)]
            continue
        for sign in 1, -1:
            if not (is_free & (signs[:, column] == sign)).any():
                is_free[:] = True
            row = np.flatnonzero(is_free & (signs[:, column] == sign))[0]
            scores[row, column] = sign * tuning.end_score
            is_free[row] = False
    return np.vstack([scores, *_inner_values(space, scores), _between_corners(scores, tuning)])


def _between_corners(at_corners: Array, tuning: Tuning) -> Array:
    """A breach may lie in any direction. Each is the furthest from all before it, within the corners' reach."""
    count, width = at_corners.shape
    if count >= tuning.least_corners:
        return at_corners[:0]
    offered = tuning.end_score * (2 * sobol_uniforms(0, 0, 256, width, scramblings=1) - 1)
    offered = offered[np.linalg.norm(offered, axis=1) <= np.linalg.norm(at_corners, axis=1).min()]
    # Random runs cover the middle.
    known = np.vstack([at_corners, np.zeros(width)])
    for _ in range(min(tuning.least_corners, 4 * count) - count):
        known = np.vstack([known, offered[distance.cdist(offered, known).min(axis=1).argmax()]])
    return known[count + 1 :]


def _inner_values(space: ScoreSpace, at_corners: Array) -> list[Array]:
    """For each value of a discrete input but its lowest and its highest: two opposite corners."""
    added = []
    for column, discrete in space.discrete.items():
        for score in discrete.scores[1:-1]:
            pair = at_corners[[at_corners.sum(axis=1).argmax(), at_corners.sum(axis=1).argmin()]]
            pair[:, column] = score
            added.append(pair)
    return added
