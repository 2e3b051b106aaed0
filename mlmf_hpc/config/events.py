"""A year that is made of several types of event, each with its own inputs."""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Annotated

from pydantic import Field
from scipy.cluster.hierarchy import DisjointSet

from mlmf_hpc.config.distributions import WavePeriod
from mlmf_hpc.config.inputs import Dependence, Distributions, InputSet, InputTables
from mlmf_hpc.config.schema import KeyProblem, Name, Positive, Section, no_repeats
from mlmf_hpc.errors import some
from mlmf_hpc.sampling.joint import EVENT, EventTypes, Inputs

MAX_EVENT_TYPES = 100


class Event(Section):
    inputs: Distributions = Field(default_factory=dict)
    dependence: tuple[Dependence, ...] | None = None  # none given is the campaign's, and an empty list is none
    name: Name
    per_year: Positive = 1.0
    share: Positive | None = None


class Year(InputSet):
    events: Annotated[tuple[Event, ...], Field(max_length=MAX_EVENT_TYPES)] = ()

    def _tables(self) -> Sequence[InputTables]:
        """Each type's, with the shared ones that it does not replace."""
        return [
            InputTables.model_construct(
                inputs=self.inputs | e.inputs, dependence=self.dependence if e.dependence is None else e.dependence
            )
            for e in self.events
        ]

    def check_names(self) -> None:
        if not self.events:
            return super().check_names()
        no_repeats("events", (event.name for event in self.events))
        if self.events_per_year != 1:
            raise KeyProblem("events_per_year", "cannot stand beside events; give each type its per_year")
        if len({event.share is None for event in self.events}) > 1:
            raise KeyProblem("events", "needs a share for every type, or for none")
        every = {name for tables in self._tables() for name in tables.inputs}
        if EVENT in every:
            raise KeyProblem(f"inputs.{EVENT}", "is the name under which models get an event's type; rename it")
        for position, tables in enumerate(self._tables()):
            if missing := sorted(every - tables.inputs.keys()):
                raise KeyProblem(f"events[{position}].inputs", f"lacks {some(missing)}; every type has the same inputs")
            try:
                tables.check_names()
            except KeyProblem as problem:
                raise KeyProblem(f"events[{position}].{problem.key}", str(problem)) from None

    @property
    def input_names(self) -> tuple[str, ...]:
        """Of all that a model gets."""
        return (*self._tables()[0].inputs, EVENT) if self.events else tuple(self.inputs)

    @property
    def rate(self) -> float:
        """Events of any type in a year."""
        return sum(event.per_year for event in self.events) or self.events_per_year

    @property
    def shares(self) -> list[float]:
        """Of the samples, for each type of event, in proportion."""
        return [event.share or 1.0 for event in self.events]

    def joint(self, proposing: bool = True) -> Inputs | EventTypes:
        if not self.events:
            return self.own_joint(proposing)
        rates = [event.per_year for event in self.events]
        shares = self.shares if proposing else rates
        return EventTypes([tables.own_joint(proposing) for tables in self._tables()], rates, shares)

    def groups(self) -> dict[str, tuple[str, ...]]:
        """The inputs in independent groups, each named for its members."""
        joined: list[Iterable[str]] = []
        every: list[Year | Event] = [self, *self.events]
        for tables in every:
            own: list[Iterable[str]] = [group.inputs for group in tables.dependence or ()]
            own += [(name, spec.height) for name, spec in tables.inputs.items() if isinstance(spec, WavePeriod)]
            joined += own if tables is self else [[EVENT, *tables.inputs, *chain(*own)]]
        if any(event.dependence is not None for event in self.events):  # Those types lack the shared dependence.
            joined += [(EVENT, *group.inputs) for group in self.dependence]
        sets = DisjointSet(self.input_names)
        for first, *others in joined:
            for other in others:
                sets.merge(first, other)
        return {"+".join(names): names for names in sorted(tuple(sorted(names)) for names in sets.subsets())}
