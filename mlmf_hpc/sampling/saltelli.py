"""Saltelli's design: two independent streams A and B, and for each group of inputs, A with that group taken from B."""

from dataclasses import dataclass

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.sampling.sobol import SCRAMBLINGS, sobol_uniforms
from mlmf_hpc.sampling.streams import Sampler, key, random_uniforms

A, B = "saltelli-a", "saltelli-b"
# Points are shuffled within consecutive groups of this size: the period with which samples are dealt to folds.
_SHUFFLED = SCRAMBLINGS


def streams(groups: int) -> list[str]:
    """The names of the design's streams: A, B, and one for each group of inputs."""
    return [A, B, *(f"saltelli-{position}" for position in range(groups))]


@dataclass(frozen=True)
class SaltelliSampler(Sampler):
    """Draws the samples for Sobol indices."""

    groups: tuple[tuple[str, ...], ...] = ()

    def uniforms(self, stream: str, start: int, stop: int, dimensions: int) -> Array:
        # One long sequence is several times more accurate than 32 short ones.
        first = start // _SHUFFLED * _SHUFFLED
        last = -(-stop // _SHUFFLED) * _SHUFFLED
        both = sobol_uniforms(key(self.seed, A, "scramble"), first, last, 2 * dimensions, scramblings=1)
        # Points 32 apart lie in the same corner of the unit cube, so folds that take every 32nd would disagree.
        # Shuffling within each group of 32 prevents that, and keeps the same points in every consecutive block.
        flips = (
            (random_uniforms(self.seed, A, first // _SHUFFLED, last // _SHUFFLED, 1) * _SHUFFLED)
            .astype(int)
            .repeat(_SHUFFLED)
        )
        both = both[np.arange(last - first) ^ flips][start - first : stop - first]
        swapped = dict(zip(streams(len(self.groups)), [(), self.names, *self.groups], strict=True)).get(stream, ())
        return np.where([name in swapped for name in self.names], both[:, dimensions:], both[:, :dimensions])

    # A model's own randomness is one more input, which is never swapped.
    def model_seed(self, stream: str, index: int) -> int:
        return super().model_seed(B if stream == B else A, index)

    def rng(self, stream: str, index: int) -> np.random.Generator:
        return super().rng(B if stream == B else A, index)
