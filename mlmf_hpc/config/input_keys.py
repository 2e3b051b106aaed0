"""The keys of a campaign that say what is sampled: inputs, types of event, or a catalogue."""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Annotated

from pydantic import Field
from scipy.cluster.hierarchy import DisjointSet

from mlmf_hpc.config.catalogue import Catalogue
from mlmf_hpc.config.distributions import Constant, Distribution, WavePeriod
from mlmf_hpc.config.inputs import Dependence, Distributions, InputSet, InputTables
from mlmf_hpc.config.schema import KeyProblem, Name, Positive, Section, no_repeats
from mlmf_hpc.errors import some
from mlmf_hpc.sampling.catalogue import CatalogueInputs
from mlmf_hpc.sampling.inputs import EVENT, EventMixture, Inputs

MAX_EVENT_TYPES = 100  # a judgement: every type needs its own samples, so use a catalogue for more


class EventType(Section):
    """One `[[events]]` table: a type of event, with its yearly rate and its own inputs."""

    inputs: Distributions = Field(default_factory=dict)
    dependence: tuple[Dependence, ...] | None = None  # None uses the campaign's; an empty list is independence
    name: Name
    per_year: Positive = 1.0
    share: Positive | None = None


class InputKeys(InputSet):
    """The part of a campaign that defines its inputs."""

    events: Annotated[tuple[EventType, ...], Field(max_length=MAX_EVENT_TYPES)] = ()
    catalogue: Catalogue | None = None

    def tables(self) -> Sequence[InputTables]:
        """Each event type's inputs and dependence, including the shared ones that it does not replace."""
        return [
            InputTables.model_construct(
                inputs=self.inputs | e.inputs, dependence=self.dependence if e.dependence is None else e.dependence
            )
            for e in self.events
        ]

    def _check_catalogue(self, catalogue: Catalogue) -> None:
        if self.events:
            raise KeyProblem("catalogue", "cannot be combined with events; give each row's type in a column instead")
        if catalogue.rate and self.events_per_year != 1:
            raise KeyProblem("events_per_year", "is the sum of the catalogue's rates; leave it out")
        for name in sorted(self.inputs.keys() & catalogue.table.columns.keys()):
            raise KeyProblem(
                f"inputs.{name}", "is also a column of the catalogue; rename it, or list it in catalogue.ignore"
            )

    def check_names(self) -> None:
        if self.catalogue:
            self._check_catalogue(self.catalogue)
        if not self.events:
            return super().check_names()
        no_repeats("events", (event.name for event in self.events))
        if self.events_per_year != 1:
            raise KeyProblem("events_per_year", "cannot be combined with events; give each type its per_year")
        if len({event.share is None for event in self.events}) > 1:
            raise KeyProblem("events", "needs a share for every type, or for none")
        every = {name for tables in self.tables() for name in tables.inputs}
        if EVENT in every:
            raise KeyProblem(f"inputs.{EVENT}", "is the name under which models get an event's type; rename it")
        for position, tables in enumerate(self.tables()):
            if missing := sorted(every - tables.inputs.keys()):
                raise KeyProblem(f"events[{position}].inputs", f"lacks {some(missing)}; every type has the same inputs")
            try:
                tables.check_names()
            except KeyProblem as problem:
                raise KeyProblem(f"events[{position}].{problem.key}", str(problem)) from None

    @property
    def input_names(self) -> tuple[str, ...]:
        """The names of all the inputs that a model receives."""
        return (*self.tables()[0].inputs, EVENT) if self.events else (*self.catalogue_columns, *self.inputs)

    @property
    def catalogue_columns(self) -> tuple[str, ...]:
        return tuple(self.catalogue.table.columns) if self.catalogue else ()

    @property
    def text_inputs(self) -> set[str]:
        return set(self.catalogue.table.labels) if self.catalogue else set()

    @property
    def constants(self) -> dict[str, int | float]:
        """The inputs that have one value in every event."""
        first, *others = self.tables() or [self]
        same = {name: spec for name, spec in first.inputs.items() if all(t.inputs[name] == spec for t in others)}
        return {name: spec.value for name, spec in same.items() if isinstance(spec, Constant)}

    @property
    def whole_inputs(self) -> set[str]:
        """The inputs that the user wrote as integers."""
        whole = {name for name, value in self.constants.items() if isinstance(value, int)}
        return whole.union(self.catalogue.table.whole if self.catalogue else ())

    @property
    def random_inputs(self) -> list[str]:
        """The inputs that have a distribution, as opposed to a constant value."""
        return [name for name, spec in self.inputs.items() if not isinstance(spec, Constant)]

    @property
    def repeats_samples(self) -> bool:
        """Whether two samples can be the same event with the same inputs, and should then share their runs."""
        specs = (self.inputs[name] for name in self.random_inputs)
        return bool(self.catalogue and self.catalogue.reuse) and all(
            isinstance(spec, Distribution) and spec.build().discrete for spec in specs
        )

    @property
    def rate(self) -> float:
        """The number of events per year, of all types together."""
        of_catalogue = self.catalogue.total_rate if self.catalogue else None
        return of_catalogue or sum(event.per_year for event in self.events) or self.events_per_year

    @property
    def has_rates(self) -> bool:
        """Whether the campaign says how many events a year has."""
        return bool(self.events or (self.catalogue and self.catalogue.rate)) or self.events_per_year != 1

    @property
    def shares(self) -> list[float]:
        """Each event type's relative share of the samples."""
        return [event.share or 1.0 for event in self.events]

    def distribution(self, proposing: bool = True) -> Inputs | EventMixture | CatalogueInputs:
        """The distribution to sample from. With `proposing` false, importance sampling is left out."""
        if self.catalogue:
            return CatalogueInputs(self.catalogue.table, self.catalogue.rate, self.own_distribution(proposing))
        if not self.events:
            return self.own_distribution(proposing)
        rates = [event.per_year for event in self.events]
        shares = self.shares if proposing else rates
        return EventMixture([tables.own_distribution(proposing) for tables in self.tables()], rates, shares)

    def groups(self) -> dict[str, tuple[str, ...]]:
        """The inputs in independent groups, each named for its members. Constants are in none."""
        joined: list[Iterable[str]] = [self.catalogue_columns] if self.catalogue else []
        every: list[InputKeys | EventType] = [self, *self.events]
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
        constants = self.constants.keys()
        groups = sorted(tuple(sorted(names - constants)) for names in sets.subsets())
        return {"+".join(names): names for names in groups if names}
