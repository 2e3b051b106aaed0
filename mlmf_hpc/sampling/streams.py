"""Streams of uniform numbers that do not depend on how they are cut into batches."""

import hashlib
from dataclasses import dataclass

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.sampling.joint import EventTypes, Inputs
from mlmf_hpc.sampling.sobol import sobol_uniforms


def key(seed: int, stream: str, purpose: str) -> int:
    """An independent 128-bit Philox key for each use of each stream."""
    return int.from_bytes(hashlib.sha256(f"{seed}/{stream}/{purpose}".encode()).digest()[:16], "little")


def random_uniforms(seed: int, stream: str, start: int, stop: int, dimensions: int) -> Array:
    """Rows `start` to `stop` of the stream, strictly inside (0, 1)."""
    # Each step of Philox's counter gives four numbers, so a row is a whole number of steps.
    steps = max(1, -(-dimensions // 4))
    generator = np.random.Philox(key=key(seed, stream, "inputs"), counter=start * steps)
    bits = generator.random_raw((stop - start, 4 * steps))[:, :dimensions]
    return ((bits >> np.uint64(12)) + 0.5) * 2.0**-52


@dataclass(frozen=True)
class Sampler:
    """Every input sample of a campaign."""

    seed: int
    inputs: Inputs | EventTypes
    sobol: bool = False

    @property
    def names(self) -> tuple[str, ...]:
        return self.inputs.names

    def uniforms(self, stream: str, start: int, stop: int, dimensions: int) -> Array:
        if self.sobol:
            return sobol_uniforms(key(self.seed, stream, "scramble"), start, stop, dimensions)
        return random_uniforms(self.seed, stream, start, stop, dimensions)

    def weighted(self, stream: str, start: int, stop: int) -> tuple[Array, Array]:
        """The samples, with one row for each and one column for each of `names`; and their weights."""
        return self.inputs.transform(self.uniforms(stream, start, stop, len(self.names)))

    def draw(self, stream: str, start: int, stop: int) -> Array:
        return self.weighted(stream, start, stop)[0]

    def model_seed(self, stream: str, index: int) -> int:
        """Like `rng`, for programs. It is positive and fits Fortran's default integer."""
        return key(self.seed, stream, f"seed/{index}") % (2**31 - 2) + 1

    def rng(self, stream: str, index: int) -> np.random.Generator:
        """A model's own randomness: the same for every model and level of one sample."""
        return np.random.Generator(np.random.Philox(key=key(self.seed, stream, "model"), counter=index << 128))
