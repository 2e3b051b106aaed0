"""Saltelli's design: two independent streams A and B, and for each group of inputs, A with that group taken from B."""

from dataclasses import dataclass

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.sampling.sobol import SCRAMBLINGS, sobol_uniforms
from mlmf_hpc.sampling.streams import Sampler, key, random_uniforms

A, B = "saltelli-a", "saltelli-b"
_RUN = SCRAMBLINGS


def streams(groups: int) -> list[str]:
    return [A, B, *(f"saltelli-{position}" for position in range(groups))]


@dataclass(frozen=True)
class SaltelliSampler(Sampler):
    groups: tuple[tuple[str, ...], ...] = ()

    def uniforms(self, stream: str, start: int, stop: int, dimensions: int) -> Array:
        # One long sequence is several times more accurate than 32 short ones.
        first, last = start // _RUN * _RUN, -(-stop // _RUN) * _RUN
        both = sobol_uniforms(key(self.seed, A, "scramble"), first, last, 2 * dimensions, scramblings=1)
        # Every 32nd point lies in one corner, which would make the folds disagree. This shuffle keeps blocks whole.
        flips = (random_uniforms(self.seed, A, first // _RUN, last // _RUN, 1) * _RUN).astype(int).repeat(_RUN)
        both = both[np.arange(last - first) ^ flips][start - first : stop - first]
        swapped = dict(zip(streams(len(self.groups)), [(), self.names, *self.groups], strict=True)).get(stream, ())
        return np.where([name in swapped for name in self.names], both[:, dimensions:], both[:, :dimensions])

    # A model's own randomness is one more input, which is never swapped.
    def model_seed(self, stream: str, index: int) -> int:
        return super().model_seed(B if stream == B else A, index)

    def rng(self, stream: str, index: int) -> np.random.Generator:
        return super().rng(B if stream == B else A, index)
