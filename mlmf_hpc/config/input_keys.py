"""The keys of a campaign that say what is sampled: inputs, types of event, or a catalogue."""

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Annotated, Any

from pydantic import Field

from mlmf_hpc.config.catalogue import Catalogue
from mlmf_hpc.config.distributions import Constant, Distribution, WavePeriod
from mlmf_hpc.config.inputs import Dependence, Distributions, InputSet, InputTables
from mlmf_hpc.config.schema import KeyProblem, Name, Positive, Section, no_repeats
from mlmf_hpc.errors import some
from mlmf_hpc.sampling.catalogue import CatalogueInputs
from mlmf_hpc.sampling.inputs import EVENT, EventMixture, Inputs

# Every type needs samples of its own, so a catalogue serves better for more.
MAX_EVENT_TYPES = 100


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
        tables = []
        for event in self.events:
            dependence = self.dependence if event.dependence is None else event.dependence
            tables.append(InputTables.model_construct(inputs=self.inputs | event.inputs, dependence=dependence))
        return tables

    def _check_catalogue(self, catalogue: Catalogue) -> None:
        if self.events:
            raise KeyProblem("catalogue", "cannot be combined with events; give each row's type in a column instead")
        if catalogue.rate and self.events_per_year != 1:
            raise KeyProblem("events_per_year", "is the sum of the catalogue's rates; leave it out")
        clashes = self.inputs.keys() & catalogue.table.columns.keys()
        if clashes:
            raise KeyProblem(
                f"inputs.{min(clashes)}", "is also a column of the catalogue; rename it, or list it in catalogue.ignore"
            )

    def check_names(self) -> None:
        if self.catalogue:
            self._check_catalogue(self.catalogue)
        if self.events:
            self._check_events()
        else:
            super().check_names()

    def _check_events(self) -> None:
        no_repeats("events", (event.name for event in self.events))
        if self.events_per_year != 1:
            raise KeyProblem("events_per_year", "cannot be combined with events; give each type its per_year")
        if len({event.share is None for event in self.events}) > 1:
            raise KeyProblem("events", "needs a share for every type, or for none")
        all_names = {name for tables in self.tables() for name in tables.inputs}
        if EVENT in all_names:
            raise KeyProblem(f"inputs.{EVENT}", "is the name under which models get an event's type; rename it")
        for position, tables in enumerate(self.tables()):
            missing = sorted(all_names - tables.inputs.keys())
            if missing:
                raise KeyProblem(f"events[{position}].inputs", f"lacks {some(missing)}; every type has the same inputs")
            for name, spec in tables.inputs.items():
                if isinstance(spec, Constant) and isinstance(spec.value, str) and name not in self.constants:
                    raise KeyProblem(
                        f"events[{position}].inputs.{name}",
                        f"is text, which must be the same for every type; a model can tell the types by {EVENT}",
                    )
            try:
                tables.check_names()
            except KeyProblem as problem:
                raise KeyProblem(f"events[{position}].{problem.key}", str(problem)) from None

    @property
    def input_names(self) -> tuple[str, ...]:
        """The names of all the inputs that a model receives."""
        if self.events:
            return (*self.tables()[0].inputs, EVENT)
        return (*self.catalogue_columns, *self.inputs)

    @property
    def catalogue_columns(self) -> tuple[str, ...]:
        return tuple(self.catalogue.table.columns) if self.catalogue else ()

    @property
    def text_inputs(self) -> set[str]:
        return {*self.text_constants, *(self.catalogue.table.labels if self.catalogue else ())}

    @property
    def text_constants(self) -> dict[str, str]:
        return {name: value for name, value in self.constants.items() if isinstance(value, str)}

    @property
    def constants(self) -> dict[str, int | float | str]:
        """The inputs that have one value in every event."""
        first, *others = self.tables() or [self]
        constants = {}
        for name, spec in first.inputs.items():
            if isinstance(spec, Constant) and all(other.inputs[name] == spec for other in others):
                constants[name] = spec.value
        return constants

    @property
    def whole_inputs(self) -> set[str]:
        """The inputs that the user wrote as integers."""
        whole = {name for name, value in self.constants.items() if isinstance(value, int)}
        if self.catalogue:
            whole.update(self.catalogue.table.whole)
        return whole

    @property
    def random_inputs(self) -> list[str]:
        """The inputs that have a distribution, as opposed to a constant value."""
        return [name for name, spec in self.inputs.items() if not isinstance(spec, Constant)]

    @property
    def repeats_samples(self) -> bool:
        """Whether two samples can be the same event with the same inputs, and should then share their runs."""
        if not self.catalogue or not self.catalogue.reuse:
            return False
        specs = (self.inputs[name] for name in self.random_inputs)
        return all(isinstance(spec, Distribution) and spec.build().discrete for spec in specs)

    @property
    def rate(self) -> float:
        """The number of events per year, of all types together."""
        if self.catalogue:
            return self.catalogue.total_rate or self.events_per_year
        if self.events:
            return sum(event.per_year for event in self.events)
        return self.events_per_year

    @property
    def has_rates(self) -> bool:
        """Whether the campaign says how many events a year has."""
        if self.catalogue and self.catalogue.rate:
            return True
        return bool(self.events) or self.events_per_year != 1

    @property
    def shares(self) -> list[float]:
        """Each event type's relative share of the samples."""
        return [event.share or 1.0 for event in self.events]

    def distribution(
        self, proposing: bool = True, changed: Mapping[str, Any] | None = None
    ) -> Inputs | EventMixture | CatalogueInputs:
        """The distribution to sample from. With `proposing` false, importance sampling is left out.

        The `changed` inputs have another distribution or value, and keep each sample's rank and weight.
        """
        if self.catalogue:
            return CatalogueInputs(self.catalogue.table, self.catalogue.rate, self.own_distribution(proposing, changed))
        if not self.events:
            return self.own_distribution(proposing, changed)
        rates = [event.per_year for event in self.events]
        shares = self.shares if proposing else rates
        return EventMixture([tables.own_distribution(proposing, changed) for tables in self.tables()], rates, shares)

    def groups(self) -> dict[str, tuple[str, ...]]:
        """The inputs in independent groups, each named for its members. Constants are in none."""
        from scipy.cluster.hierarchy import DisjointSet

        sets = DisjointSet(self.input_names)
        for first, *others in self._dependent_names():
            for other in others:
                sets.merge(first, other)
        constants = self.constants.keys()
        groups = sorted(tuple(sorted(names - constants)) for names in sets.subsets())
        return {"+".join(names): names for names in groups if names}

    def _dependent_names(self) -> list[Sequence[str]]:
        """Lists of inputs that depend on one another. The lists may overlap."""
        linked: list[Sequence[str]] = []
        if self.catalogue:
            linked.append(self.catalogue_columns)
        linked += _linked_in(self)
        for event in self.events:
            linked.append([EVENT, *event.inputs, *chain.from_iterable(_linked_in(event))])
        if any(event.dependence is not None for event in self.events):  # Those types lack the shared dependence.
            linked += [(EVENT, *group.inputs) for group in self.dependence]
        return linked


def _linked_in(tables: InputTables | EventType) -> list[Sequence[str]]:
    """The inputs of each copula, and each wave period with its height."""
    linked: list[Sequence[str]] = [group.inputs for group in tables.dependence or ()]
    for name, spec in tables.inputs.items():
        if isinstance(spec, WavePeriod):
            linked.append((name, spec.height))
    return linked
