"""Saltelli's design: two independent streams A and B, and for each group of inputs, A with that group taken from B.

Saltelli et al. (2010), "Variance based sensitivity analysis of model output. Design and estimator for the total
sensitivity index".
"""

from dataclasses import dataclass

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.sampling.sobol import SCRAMBLINGS, sobol_uniforms
from mlmf_hpc.sampling.streams import Sampler, philox_key, random_uniforms

# The two base streams. Stored runs carry these names.
_STREAM_A = "saltelli-a"
_STREAM_B = "saltelli-b"
# Points are shuffled within consecutive blocks of this size: the period with which samples are dealt to folds.
_BLOCK = SCRAMBLINGS


def streams(groups: int) -> list[str]:
    """The names of the design's streams: A, B, and one for each group of inputs."""
    return [_STREAM_A, _STREAM_B, *map(_stream_of_group, range(groups))]


def _stream_of_group(position: int) -> str:
    return f"saltelli-{position}"


@dataclass(frozen=True)
class SaltelliSampler(Sampler):
    """Draws the samples for Sobol indices."""

    groups: tuple[tuple[str, ...], ...] = ()

    def uniforms(self, stream: str, start: int, stop: int, dimensions: int) -> Array:
        points = self._shuffled_points(start, stop, 2 * dimensions)
        of_a = points[:, :dimensions]
        of_b = points[:, dimensions:]
        taken_from_b = self._taken_from_b(stream)
        return np.where([name in taken_from_b for name in self.names], of_b, of_a)

    def _shuffled_points(self, start: int, stop: int, dimensions: int) -> Array:
        first_block = start // _BLOCK
        end_block = -(-stop // _BLOCK)
        first = first_block * _BLOCK
        end = end_block * _BLOCK
        # One long sequence is several times more accurate than 32 short ones.
        key = philox_key(self.seed, _STREAM_A, "scramble")
        points = sobol_uniforms(key, first, end, dimensions, scramblings=1)
        # Points 32 apart lie in the same corner of the unit cube, so folds that take every 32nd would disagree.
        # Shuffling within each block prevents that, and keeps the same points in every block.
        masks = (random_uniforms(self.seed, _STREAM_A, first_block, end_block, 1) * _BLOCK).astype(int)
        order = np.arange(end - first) ^ masks.repeat(_BLOCK)
        return points[order][start - first : stop - first]

    def _taken_from_b(self, stream: str) -> tuple[str, ...]:
        """The inputs whose values this stream shares with B."""
        if stream == _STREAM_B:
            return self.names
        for position, group in enumerate(self.groups):
            if stream == _stream_of_group(position):
                return group
        return ()

    def model_seed(self, stream: str, index: int) -> int:
        return super().model_seed(_base_stream(stream), index)

    def rng(self, stream: str, index: int) -> "np.random.Generator":
        return super().rng(_base_stream(stream), index)


def _base_stream(stream: str) -> str:
    """The stream that gives a model its random numbers. They are one more input, which no group takes from B."""
    return _STREAM_B if stream == _STREAM_B else _STREAM_A
