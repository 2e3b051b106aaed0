"""Streams of samples that are the same however they are split into batches.

They rest on Philox, a counter-based generator, which can start at any position: Salmon, Moraes, Dror and Shaw (2011),
"Parallel random numbers: as easy as 1, 2, 3".
"""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mlmf_hpc import lazy_scipy as scipy
from mlmf_hpc.arrays import Array
from mlmf_hpc.sampling.catalogue import EVERY_ROW, CatalogueInputs
from mlmf_hpc.sampling.inputs import EventMixture, Inputs
from mlmf_hpc.sampling.mixture import Mixture
from mlmf_hpc.sampling.roles import CANDIDATES, SCOUTING, Role, Stream
from mlmf_hpc.sampling.scores import ScoreSpace
from mlmf_hpc.sampling.sobol import sobol_uniforms

# An emulator's training runs are chosen among this many samples, which reach 3 standard deviations out.
CANDIDATE_SAMPLES = 1024


def philox_key(seed: int, stream: str, purpose: str) -> int:
    """An independent 128-bit Philox key for each use of each stream."""
    digest = hashlib.sha256(f"{seed}/{stream}/{purpose}".encode()).digest()
    return int.from_bytes(digest[:16], "little")


def random_uniforms(seed: int, stream: str, start: int, stop: int, dimensions: int) -> Array:
    """Rows `start` to `stop` of the stream, strictly inside (0, 1)."""
    # Each step of Philox's counter gives four numbers, so a row is a whole number of steps.
    steps = max(1, -(-dimensions // 4))
    generator = np.random.Philox(key=philox_key(seed, stream, "inputs"), counter=start * steps)
    bits = generator.random_raw((stop - start, 4 * steps))[:, :dimensions]
    # The top 52 bits fill a double's fraction, and half a unit keeps it off 0 and 1.
    return ((bits >> np.uint64(12)) + 0.5) * 2.0**-52


class Chosen(NamedTuple):
    """The samples that a stage has picked."""

    scores: Array  # with a column for every input
    candidates: list[int]  # Release 2 stored their numbers among the candidates, and no scores.


@dataclass(frozen=True)
class Sampler:
    """Draws any input sample of a campaign, given its stream and index."""

    seed: int
    inputs: Inputs | EventMixture | CatalogueInputs
    sobol: bool = False
    without_proposals: Inputs | EventMixture | CatalogueInputs | None = None
    proposal_of: Callable[[str], Mixture | None] | None = None  # by stage, if the campaign learns its proposals
    reweighting: Any = None  # gives a further weight for each sample, if results are asked for other inputs
    chosen_of: Callable[[str], Chosen] | None = None  # by stage
    texts: Mapping[str, str] | None = None  # the constants that are text

    @property
    def names(self) -> tuple[str, ...]:
        return self.inputs.names

    @property
    def weighted_samples(self) -> bool:
        return self.inputs.weighted or self.proposal_of is not None or self.reweighting is not None

    def uniforms(self, stream: str, start: int, stop: int, dimensions: int) -> Array:
        if Stream(stream).is_sobol(self.sobol):
            return sobol_uniforms(philox_key(self.seed, stream, "scramble"), start, stop, dimensions)
        return random_uniforms(self.seed, stream, start, stop, dimensions)

    def weighted(self, stream: str, start: int, stop: int) -> tuple[Array, Array]:
        """The samples, with one row for each and one column for each of `names`; and their weights."""
        samples, weights = self._drawn(stream, start, stop)
        if self.reweighting:
            weights = weights * self.reweighting(samples)
        return samples, weights

    def _drawn(self, stream: str, start: int, stop: int) -> tuple[Array, Array]:
        if Stream(stream).role is Role.TRAINING:
            return self.inputs.transform(self._chosen_uniforms(stream, start, stop))
        proposal = self.proposal(stream)
        if proposal:
            samples, weights, _ = self.under(proposal, stream, start, stop)
            return samples, weights
        uniforms = self.uniforms(stream, start, stop, len(self.names))
        if stream == EVERY_ROW and isinstance(self.inputs, CatalogueInputs):
            return self.inputs.transform(uniforms, np.arange(start, stop))
        if stream == SCOUTING and self.without_proposals:
            return self.without_proposals.transform(uniforms)
        return self.inputs.transform(uniforms)

    def under(self, proposal: Mixture, stream: str, start: int, stop: int) -> tuple[Array, Array, Array]:
        """The samples if the stream had this proposal, their weights, and the normal scores that it moves."""
        uniforms, scores = self._proposed(proposal, stream, start, stop)
        samples, weights = self._ordered_for(proposal).transform(uniforms)
        return samples, weights / proposal.ratio(scores), scores

    def _chosen_uniforms(self, stream: str, start: int, stop: int) -> Array:
        assert self.chosen_of
        chosen = self.chosen_of(Stream(stream).origin())
        if not chosen.candidates:
            return scipy.special.ndtr(chosen.scores[start:stop])
        rows = chosen.candidates[start:stop]
        return self.uniforms(CANDIDATES, 0, max(rows, default=0) + 1, len(self.names))[rows]

    def proposal(self, stream: str) -> Mixture | None:
        origin = Stream(stream).origin()
        if self.proposal_of and origin.role is Role.STAGE:
            return self.proposal_of(origin)
        return None

    def _proposed(self, proposal: Mixture, stream: str, start: int, stop: int) -> tuple[Array, Array]:
        """The uniform numbers as the proposal moves them, and the normal scores of those that it moves."""
        # One further number picks the mixture's component.
        uniforms = self.uniforms(stream, start, stop, len(self.names) + 1)
        scores = proposal.draw(uniforms[:, [*proposal.dimensions, -1]])
        uniforms[:, proposal.dimensions] = scipy.special.ndtr(scores)
        return uniforms[:, :-1].copy(), scores

    @cached_property
    def space(self) -> ScoreSpace:
        return ScoreSpace(self.inputs)

    def scores(self, stream: str, start: int, stop: int) -> Array:
        """The samples in `space`."""
        proposal = self.proposal(stream)
        if Stream(stream).role is Role.TRAINING:
            uniforms = self._chosen_uniforms(stream, start, stop)
        elif proposal:
            uniforms, _ = self._proposed(proposal, stream, start, stop)
        else:
            uniforms = self.uniforms(stream, start, stop, len(self.names))
        return scipy.special.ndtri(uniforms[:, self.space.dimensions])

    def proposed_scores(self, stream: str, stop: int) -> Array:
        """Those that the stream's learnt proposal moves, of its first samples."""
        proposal = self.proposal(stream)
        assert proposal
        _, scores = self._proposed(proposal, stream, 0, stop)
        return scores

    def _ordered_for(self, proposal: Mixture) -> Inputs | EventMixture | CatalogueInputs:
        """The inputs, with a catalogue in the order and with the odds that the proposal needs."""
        if isinstance(self.inputs, CatalogueInputs) and proposal.odds:
            return self.inputs.tilted(proposal.odds)
        if isinstance(self.inputs, CatalogueInputs) and proposal.ranking:
            return self.inputs.ranked(proposal.ranking)
        return self.inputs

    @cached_property
    def labels(self) -> dict[str, Array]:
        """For each input that is text, what the numbers in its samples stand for."""
        labels = {name: [text] for name, text in (self.texts or {}).items()}
        if isinstance(self.inputs, CatalogueInputs):
            labels |= self.inputs.table.labels
        return {name: np.array(words, dtype=object) for name, words in labels.items()}

    def named(self, sample: Array) -> dict[str, Any]:
        """One sample as the dictionary that a model receives."""
        return self.with_text(dict(zip(self.names, sample.tolist(), strict=True)))

    def with_text(self, inputs: dict[str, Any]) -> dict[str, Any]:
        """Replace the numeric codes of text inputs by their text. `inputs` holds numbers, or arrays of them."""
        return inputs | {name: words[np.asarray(inputs[name], int)] for name, words in self.labels.items()}

    def draw(self, stream: str, start: int, stop: int) -> Array:
        samples, _ = self.weighted(stream, start, stop)
        return samples

    def model_seed(self, stream: str, index: int) -> int:
        """The counterpart of `rng` for external programs: a positive seed that fits Fortran's default integer."""
        return philox_key(self.seed, stream, f"seed/{index}") % (2**31 - 2) + 1

    def rng(self, stream: str, index: int) -> "np.random.Generator":
        """The generator for a model's own random numbers. It is the same for every model and level of one sample."""
        key = philox_key(self.seed, stream, "model")
        # The index fills the upper half of the 256-bit counter, so no two samples' numbers overlap.
        return np.random.Generator(np.random.Philox(key=key, counter=index << 128))
