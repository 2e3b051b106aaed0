"""What a campaign has learnt from its runs, with one file for each stage."""

import functools
import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any

import numpy as np

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.errors import InputError
from mlmf_hpc.estimators.columns import Fidelity, Lengths
from mlmf_hpc.messages import Message
from mlmf_hpc.sampling.mixture import Mixture
from mlmf_hpc.sampling.roles import Role, Stream
from mlmf_hpc.sampling.streams import Chosen, Sampler
from mlmf_hpc.store.directory import Directory, write_whole
from mlmf_hpc.store.ledger import pack, unpack
from mlmf_hpc.store.names import renamed

_UNNAMED = Stream("")


class Phase(StrEnum):
    """Of the search for a proposal."""

    EXPLORE = "explore"  # a step of the cross-entropy method
    LEARN = "learn"  # runs that were chosen to teach an emulator where it fails
    CHECK = "check"  # high-fidelity runs beside those of the cheap model that was explored
    SAMPLE = "sample"  # the proposal is final
    AIM = "aim"  # for a hazard map: the runs correct this stage's emulator, and may then train the next


class EmulatorKind(StrEnum):
    VALUES = "values"  # for a mean
    MARGINS = "margins"  # for a search. It is fitted to the order of the values
    FLOODS = "floods"  # for a hazard map


@dataclass(frozen=True)
class EmulatorRecipe:
    """With the stored runs, all that is needed to make the same emulator again."""

    runs: Lengths
    cheap_runs: Lengths = field(default_factory=dict)  # of a cheaper fidelity, whose emulator is one more input
    hyperparameters: dict[str, dict[str, list[float]]] = field(default_factory=dict)  # by output, then by process
    ranking: dict[str, float] | None = None  # a catalogue's events are ordered by this weighted sum of its columns
    kind: EmulatorKind = EmulatorKind.VALUES

    def description(self) -> str:
        text = f"an emulator of {sum(self.runs.values()):,} earlier runs"
        imported = sum(length for column, length in self.runs.items() if column.stream.role is Role.IMPORTED)
        return f"{text}, {imported:,} of them imported" if imported else text

    def to_json(self) -> dict[str, Any]:
        keys = {"runs": pack(self.runs), "cheap": pack(self.cheap_runs), "settings": self.hyperparameters}
        kind = None if self.kind is EmulatorKind.VALUES else self.kind.value
        return _without_none(keys | {"ranking": self.ranking, "kind": kind})

    @classmethod
    def from_json(cls, keys: dict[str, Any]) -> "EmulatorRecipe":
        return cls(
            runs=unpack(keys["runs"]),
            cheap_runs=unpack(keys["cheap"]),
            hyperparameters=keys["settings"],
            ranking=keys.get("ranking"),
            kind=EmulatorKind(keys.get("kind", EmulatorKind.VALUES)),
        )


@dataclass(frozen=True)
class Stage:
    """Something that was learnt from earlier runs and then frozen, with a fresh stream of its own."""

    stream: Stream = _UNNAMED  # see `named`
    # The cheap fidelities that run beside the finest. None if the stream's runs are only to learn from.
    controls: tuple[Fidelity, ...] | None = None
    # The normal scores of chosen samples, for every input. If the stage gives an estimate, they probe its emulator.
    scores: list[list[float]] | None = None
    chosen: tuple[int, ...] | None = None  # Release 2 stored the numbers of candidates in their place.
    least_runs: int | None = None  # the fresh runs that an estimate needs, if a budget made them fewer than usual
    first_runs: int | None = None  # the fresh runs with which a stage of a hazard map was begun
    emulator: EmulatorRecipe | None = None
    least_points: int | None = None  # for the emulator's mean
    point_limits: tuple[int, int] | None = None  # the points for each fresh run, and the most
    proposal: Mixture | None = None
    phase: Phase | None = None
    explored: Fidelity | None = None  # on which the proposal was learnt
    centres: int | None = None  # the ways of failing that were known
    chances: list[float] | None = None  # of the target's events, or their levels, as a search's emulator had them
    aims_at_means: bool = False  # of alternatives
    is_unsettled: bool = False  # the search was ended while its emulator still changed much

    @property
    def gives_estimate(self) -> bool:
        return self.controls is not None

    @property
    def is_chosen(self) -> bool:
        """Whether the samples of its stream were chosen, and not drawn."""
        return not self.gives_estimate and bool(self.scores or self.chosen)

    @property
    def explores_corners(self) -> bool:
        return self.is_chosen and self.phase is None

    @property
    def has_every_event(self) -> bool:
        """Whether the points for its emulator's mean are the events of a catalogue."""
        return self.point_limits is not None and self.point_limits[0] == 0

    @property
    def probes(self) -> int:
        return len(self.scores or ()) if self.gives_estimate else 0

    @property
    def training_runs(self) -> Lengths:
        if self.emulator is None:
            return {}
        return self.emulator.runs | self.emulator.cheap_runs

    def named(self, number: int) -> "Stage":
        """With its stream, whose name ends in a digest of the rest. It is as a reader of the directory will find it."""
        keys = self.to_json()
        del keys["stream"]
        digest = hashlib.sha256(json.dumps(keys, sort_keys=True).encode()).hexdigest()[:8]
        keys["stream"] = Stream.of_stage(number, digest, is_training=self.is_chosen)
        return Stage.from_json(json.loads(json.dumps(keys)))

    def to_json(self) -> dict[str, Any]:
        keys = {
            "stream": str(self.stream),
            "phase": self.phase and self.phase.value,
            "explored": self.explored and _as_row(self.explored),
            "proposal": self.proposal and self.proposal.to_json(),
            "controls": None if self.controls is None else list(map(_as_row, self.controls)),
            "centres": self.centres,
            "chosen": None if self.chosen is None else list(self.chosen),
            "scores": self.scores,
            "least_runs": self.least_runs,
            "first_runs": self.first_runs,
            "chances": self.chances,
            "means": self.aims_at_means or None,
            "unsettled": self.is_unsettled or None,
            "emulator": self.emulator and self.emulator.to_json(),
            "points": self.least_points,
            "point_limits": self.point_limits and list(self.point_limits),
        }
        return _without_none(keys)

    @classmethod
    def from_json(cls, keys: dict[str, Any]) -> "Stage":
        def read(key: str, convert: Any) -> Any:
            return convert(keys[key]) if key in keys else None

        return cls(
            stream=Stream(keys["stream"]),
            controls=read("controls", lambda rows: tuple(Fidelity(*row) for row in rows)),
            chosen=read("chosen", tuple),
            scores=keys.get("scores"),
            least_runs=keys.get("least_runs"),
            first_runs=keys.get("first_runs"),
            chances=keys.get("chances"),
            aims_at_means=keys.get("means", False),
            is_unsettled=keys.get("unsettled", False),
            emulator=read("emulator", EmulatorRecipe.from_json),
            least_points=keys.get("points"),
            point_limits=read("point_limits", tuple),
            proposal=read("proposal", Mixture.of),
            phase=read("phase", Phase),
            explored=read("explored", lambda row: Fidelity(*row)),
            centres=keys.get("centres"),
        )


def _as_row(fidelity: Fidelity) -> list[str | int]:
    return [fidelity.model, fidelity.level]


def _without_none(keys: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in keys.items() if value is not None}


def write(directory: Directory, stage: Stage) -> None:
    path = directory.stage(stage.stream)
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        write_whole(path, json.dumps(renamed(stage.to_json(), directory.names.to_stored)).encode())


class Stages(dict[str, Stage]):
    """By stream. One that is not here yet is read from the directory."""

    def __init__(self, directory: Directory | None = None) -> None:
        self._directory = directory

    def __missing__(self, stream: str) -> Stage:
        origin = Stream(stream).origin()
        if origin != stream:
            return self[origin]
        assert self._directory
        path = self._directory.stage(stream)
        try:
            stage = Stage.from_json(renamed(json.loads(path.read_bytes()), self._directory.names.to_present))
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(
                Message("{path} is missing or damaged; delete it, and `{mlmf resume}` writes it again", path=path)
            ) from None
        return self.setdefault(stream, stage)

    def proposal(self, stream: str) -> Mixture | None:
        return self[stream].proposal

    def chosen(self, stream: str) -> Chosen:
        stage = self[stream]
        return Chosen(np.array(stage.scores or ()), list(stage.chosen or ()))

    def sampler(self, campaign: Campaign) -> Sampler:
        """The campaign's, which also knows the streams of these stages."""
        proposal_of = self.proposal if campaign.method.proposal or campaign.keeps_aimed_runs else None
        return replace(campaign.sampler(), proposal_of=proposal_of, chosen_of=self.chosen)

    def samplers(self, campaign: Campaign) -> Callable[[str], Sampler]:
        """By the name of a variant. All draw the same samples, but for the inputs that their alternatives change."""
        return functools.cache(lambda variant: self.sampler(campaign.running(variant)))
