"""An emulator of the high-fidelity model, trained on stored runs."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mlmf_hpc.analysis.stored_fields import Reader, StoredField, scattered_cells
from mlmf_hpc.analysis.study import CampaignRuns
from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.estimators.columns import Lengths
from mlmf_hpc.estimators.kriging import Kriging, fitted_settings, most_telling
from mlmf_hpc.sampling.catalogue import CatalogueInputs
from mlmf_hpc.sampling.names import CANDIDATE_SAMPLES, CANDIDATES, CHOSEN, FREE, IMPORTED
from mlmf_hpc.store.ledger import pack, unpack

# These bound its time and memory, however many runs, inputs and outputs there are: the runs that it learns from, of
# the high-fidelity model and of a cheaper one; the inputs; the numbers that get lengths of their own; and the cells or
# numbers on which shared lengths are fitted.
MOST_RUNS, MOST_CHEAP_RUNS, MOST_INPUTS, MOST_ALONE, MOST_VALUES = 400, 256, 24, 6, 400
# A cheaper model is learnt from if it has this many times the runs. A judgement.
MORE_RUNS = 2
# The emulator's own doubt is averaged over this many points, which reach 3.5 standard deviations out.
DOUBTED = 4096
# An end of an input's range is explored if at most this share of those lies beyond all runs. A judgement.
UNEXPLORED = 0.003
# Imported runs stand in for that, if they come this many standard deviations near to every input's ends. A judgement.
NEAR_AN_END = 0.25
BLOCK = 2048


def _of_pair(lengths: Lengths, pair: tuple[str, int], most: int) -> Lengths:
    """The latest columns come first, as they lie where the campaign has come to look."""
    found = {}
    for column, length in [entry for entry in reversed(lengths.items()) if entry[0].fidelity == pair]:
        found[column], most = min(length, most), max(most - length, 0)
    return {column: length for column, length in reversed(found.items()) if length}


class Examples(NamedTuple):
    """Runs of one model at one level, without failures and repeats."""

    lengths: Lengths
    kept: Array
    inputs: Array
    values: Array
    weights: Array

    @classmethod
    def of(cls, runs: CampaignRuns, lengths: Lengths) -> "Examples":
        samples = (
            (runs.imported_inputs(c, n), np.ones(n))
            if c.stream.startswith(IMPORTED)
            else runs.sampler.weighted(c.stream, 0, n)
            for c, n in lengths.items()
        )
        inputs, weights = map(np.concatenate, zip(*samples, strict=True))
        values = np.concatenate([runs.values(column, 0, length) for column, length in lengths.items()])
        kept = np.sort(np.unique(inputs, axis=0, return_index=True)[1])
        kept = kept[~np.isnan(values[kept, 0])]
        return cls(lengths, kept, inputs[kept], values[kept], weights[kept])

    @property
    def is_random(self) -> Array:
        """Which were not chosen to train an emulator; or all, if no others are left to judge it by."""
        by_column = [not column.stream.endswith(CHOSEN) for column in self.lengths]
        found = np.repeat(by_column, [*self.lengths.values()])[self.kept]
        return found if found.sum() > 1 else np.ones_like(found)

    def reader(self, field: StoredField) -> Reader:
        readers = [field.reader(column, 0, length) for column, length in self.lengths.items()]
        return lambda cells: np.concatenate([read(cells) for read in readers])[self.kept]

    def some_cells(self, field: StoredField) -> Array:
        """The values of cells that vary, from all over the map."""
        values = self.reader(field)(scattered_cells(field.grid, 16 * MOST_VALUES))
        varying = np.flatnonzero(np.ptp(values, axis=0))
        return values[:, varying[:: len(varying) // MOST_VALUES + 1]].astype(float)


def limited(predicted: Array, seen: Array) -> Array:
    """No lower than a floor that runs share, such as a dry bed, and never far beyond the values that were seen."""
    low, high = seen.min(axis=0), seen.max(axis=0)
    has_floor, has_ceiling = ((seen == end).sum(axis=0) > 1 for end in (low, high))
    return np.clip(predicted, low - (high - low) * ~has_floor, high + (high - low) * ~has_ceiling)


class Group:
    """Outputs that share one process. Its last feature is what a cheaper model would give, as that is emulated."""

    def __init__(self, emulator: "Emulator", outputs: list[int], keys: dict[str, Any]) -> None:
        """Settings that `keys` lacks are fitted, and added to it."""
        self.outputs, self.keys, self._emulator, self._cheap = outputs, keys, emulator, None
        if (cheap := emulator.cheap) is not None:
            values, points = self.judged(cheap), emulator.scaled(cheap.inputs)
            values = values - values.mean(axis=0)
            if values.any():
                main = np.linalg.eigh(values @ values.T)[1][:, -1:] if values.shape[1] > 1 else values
                main = main / main.std()
                process = Kriging(self._settings("cheap", points, main), points)
                self._cheap = process, process.coefficients(main)
        self.points = self.features(emulator.examples.inputs)
        self.process = Kriging(self._settings("own", self.points, self.values), self.points)

    def _settings(self, name: str, points: Array, values: Array) -> Array:
        if len(self.keys.get(name, ())) != points.shape[1] + 2:
            self.keys[name] = fitted_settings(points, values).tolist()
        return np.array(self.keys[name])

    def judged(self, examples: Examples) -> Array:
        """The values on which it is fitted."""
        output, fields = self._emulator.campaign.outputs[self.outputs[0]], self._emulator.runs.fields
        if output.field:
            return examples.some_cells(fields[output.name])
        values = examples.values[:, self.outputs[:: len(self.outputs) // MOST_VALUES + 1]]
        return ratio(values, values.std(axis=0)) if len(self.outputs) > 1 else values

    @cached_property
    def values(self) -> Array:
        return self.judged(self._emulator.examples)

    def features(self, inputs: Array) -> Array:
        points = self._emulator.scaled(inputs)
        return np.column_stack([points, self._cheap[0].predict(points, self._cheap[1])]) if self._cheap else points

    @cached_property
    def _coefficients(self) -> Array:
        return self.process.coefficients(self._emulator.examples.values[:, self.outputs])

    def predict(self, inputs: Array) -> Array:
        predicted = self.process.predict(self.features(inputs), self._coefficients)
        return limited(predicted, self._emulator.examples.values[:, self.outputs])

    def doubt(self, inputs: Array) -> Array:
        """Times an output's `scale`, this is the variance that the process expects of its predictions."""
        return self.process.doubt(self.features(inputs))

    @property
    def scale(self) -> Array:
        return self.process.outer_scale(self._emulator.examples.values[:, self.outputs])


class Emulator:
    def __init__(self, campaign: Campaign, runs: CampaignRuns, keys: dict[str, Any]) -> None:
        """`keys` say which runs it learns from, and hold its settings. Those that they lack are fitted and added."""
        self.campaign, self.runs, self.keys = campaign, runs, keys
        self.examples = Examples.of(runs, unpack(keys["runs"]))
        self.cheap = Examples.of(runs, unpack(keys["cheap"])) if keys["cheap"] else None
        self.cheap = self.cheap if self.cheap and len(self.cheap.kept) > 3 else None
        known = self.cheap or self.examples
        self._centre, self._spread = known.inputs.mean(axis=0), known.inputs.std(axis=0)
        rate = campaign.catalogue.rate if campaign.catalogue else None
        varying = np.flatnonzero((self._spread > 1e-12 * np.abs(self._centre)) & (np.array(runs.sampler.names) != rate))
        outputs = ratio(known.values - known.values.mean(axis=0), known.values.std(axis=0))[:, :MOST_VALUES]
        pulls = np.abs(((known.inputs - self._centre)[:, varying] / self._spread[varying]).T @ outputs).sum(axis=1)
        self._used = np.sort(varying[np.argsort(-pulls, kind="stable")[:MOST_INPUTS]])
        if isinstance(runs.sampler.inputs, CatalogueInputs) and "ranking" not in keys:
            keys["ranking"] = runs.sampler.inputs.ranking(known.inputs, known.values[:, :MOST_VALUES])

    @staticmethod
    def keys_for(campaign: Campaign, lengths: Lengths) -> dict[str, Any]:
        finest = campaign.hierarchy().column(campaign.models[0].name, -1).fidelity
        own = _of_pair(lengths, finest, MOST_RUNS)
        others = [
            _of_pair(lengths, pair, MOST_CHEAP_RUNS) for pair in reversed(campaign.fidelities()) if pair != finest
        ]
        cheap = max(others, key=lambda found: sum(found.values()), default={})
        return {
            "runs": pack(own),
            "cheap": pack(cheap) if sum(cheap.values()) >= MORE_RUNS * sum(own.values()) else [],
            "settings": {},
        }

    def samples(self, stream: str, start: int, stop: int) -> tuple[Array, Array]:
        """With their weights. Sobol points gain on a catalogue only if like events are neighbours, so it is ranked."""
        sampler = self.runs.sampler
        if stream.endswith(FREE) and isinstance(sampler.inputs, CatalogueInputs) and not sampler.proposal(stream):
            sampler = replace(sampler, inputs=sampler.inputs.ranked(self.keys["ranking"]))
        return sampler.weighted(stream, start, stop)

    def scaled(self, inputs: Array) -> Array:
        points = (inputs[:, self._used] - self._centre[self._used]) / self._spread[self._used]
        return points if len(self._used) else np.zeros((len(inputs), 1))

    @cached_property
    def groups(self) -> list[Group]:
        outputs = self.campaign.outputs
        numbers = [position for position, output in enumerate(outputs) if not output.field]
        alone = [[i] for i, output in enumerate(outputs) if output.field or len(numbers) <= MOST_ALONE]
        together = [numbers] * (len(numbers) > MOST_ALONE)
        return [
            Group(self, own, self.keys["settings"].setdefault(outputs[own[0]].name, {})) for own in alone + together
        ]

    @property
    def of_numbers(self) -> list[Group]:
        return [group for group in self.groups if not self.campaign.outputs[group.outputs[0]].field]

    def unsampled(self, stream: str, count: int) -> Array:
        """For each number: the variance that the process expects where its doubt exceeds that at all these runs."""
        found, draw = np.zeros(self.runs.width), self.samples
        (inputs, _), (points, weights) = draw(stream, 0, min(count, DOUBTED)), draw(stream + FREE, 0, DOUBTED)
        for group in self.of_numbers:
            seen, doubt = group.doubt(inputs), group.doubt(points)
            found[group.outputs] = group.scale * np.mean(weights**2 * doubt * (doubt > seen.max()))
        return found

    def deviations(self, inputs: Array) -> Array:
        """The standard deviation that the process expects of its error, as (inputs, outputs). A field's is 0."""
        found = np.zeros((len(inputs), self.runs.width))
        for group in self.of_numbers:
            found[:, group.outputs] = np.sqrt(np.outer(group.doubt(inputs), group.scale))
        return found

    @cached_property
    def unexplored_ends(self) -> list[int]:
        """The candidates with the highest and lowest of each input and prediction, where no run has been near.

        A dyke is topped out there. Runs that all stay below it would make a smooth emulator, and a confident one.
        """
        inputs, firsts = self.samples(CANDIDATES, 0, CANDIDATE_SAMPLES)[0], [own.outputs[0] for own in self.groups]
        offered, known = (
            np.column_stack([own[:, self._used], self.predict(own)[:, firsts]])
            for own in (inputs, self.examples.inputs)
        )
        offered, known = np.hstack([offered, -offered]), np.hstack([known, -known])
        is_near = offered.max(axis=0) - known.max(axis=0) <= NEAR_AN_END * offered.std(axis=0)
        has_imports = any(column.stream.startswith(IMPORTED) for column in self.examples.lengths)
        if has_imports and is_near.reshape(2, -1)[:, : len(self._used)].all():
            return []
        is_unexplored = (offered > known.max(axis=0)).mean(axis=0) > UNEXPLORED
        return list(dict.fromkeys(offered.argmax(axis=0)[is_unexplored].tolist()))

    def worth_running(self, count: int) -> list[int]:
        """Those ends, and then the candidates that would teach it most. A small catalogue may have too few."""
        (inputs, weights), known = self.samples(CANDIDATES, 0, CANDIDATE_SAMPLES), self.examples.inputs
        firsts = np.unique(np.vstack([known, inputs]), axis=0, return_index=True)[1] - len(known)
        doubts = [group.process.joint_doubt(group.features(inputs)) for group in self.groups]
        return most_telling(doubts, weights**2, np.isin(np.arange(len(inputs)), firsts), self.unexplored_ends, count)

    def predict(self, inputs: Array) -> Array:
        values = np.empty((len(inputs), self.runs.width))
        for start in range(0, len(inputs), BLOCK):
            for group in self.groups:
                values[start : start + BLOCK, group.outputs] = group.predict(inputs[start : start + BLOCK])
        return values
