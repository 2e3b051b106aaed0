"""Streams of uniform numbers that do not depend on how they are cut into batches."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from mlmf_hpc.arrays import Array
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


class Marginal(Protocol):
    def ppf(self, u: Array) -> Array: ...


class Dependence(Protocol):
    def transform(self, uniforms: Array) -> Array:
        """From independent columns to dependent ones. The first stays as it is."""


class Conditional(NamedTuple):
    """An input whose distribution depends on the value of another."""

    given: str
    ppf: Callable[[Array, Array], Array]


@dataclass(frozen=True)
class Inputs:
    """A joint distribution, as a transform of independent uniform numbers."""

    marginals: Mapping[str, Marginal | Conditional]
    dependence: Mapping[tuple[str, ...], Dependence] = field(default_factory=dict)

    @property
    def names(self) -> tuple[str, ...]:
        # Sorted, so that the order of the tables in a campaign file decides nothing.
        return tuple(sorted(self.marginals))

    def transform(self, values: Array) -> Array:
        """In place. One row for each sample and one column for each of `names`."""
        columns = {name: position for position, name in enumerate(self.names)}
        for names, dependence in self.dependence.items():
            positions = [columns[name] for name in names]
            values[:, positions] = dependence.transform(values[:, positions])
        for name, marginal in sorted(self.marginals.items(), key=lambda item: isinstance(item[1], Conditional)):
            given = [values[:, columns[marginal.given]]] if isinstance(marginal, Conditional) else []
            values[:, columns[name]] = marginal.ppf(values[:, columns[name]], *given)
        return values


@dataclass(frozen=True)
class Sampler:
    """Every input sample of a campaign."""

    seed: int
    inputs: Inputs
    sobol: bool = False

    @property
    def names(self) -> tuple[str, ...]:
        return self.inputs.names

    def uniforms(self, stream: str, start: int, stop: int, dimensions: int) -> Array:
        if self.sobol:
            return sobol_uniforms(key(self.seed, stream, "scramble"), start, stop, dimensions)
        return random_uniforms(self.seed, stream, start, stop, dimensions)

    def draw(self, stream: str, start: int, stop: int) -> Array:
        """One row for each sample and one column for each of `names`."""
        return self.inputs.transform(self.uniforms(stream, start, stop, len(self.names)))

    def model_seed(self, stream: str, index: int) -> int:
        """Like `rng`, for programs. It is positive and fits Fortran's default integer."""
        return key(self.seed, stream, f"seed/{index}") % (2**31 - 2) + 1

    def rng(self, stream: str, index: int) -> np.random.Generator:
        """A model's own randomness: the same for every model and level of one sample."""
        return np.random.Generator(np.random.Philox(key=key(self.seed, stream, "model"), counter=index << 128))
