"""The campaign: making one from Python or from a file, changing it, and what it hands to the other packages."""

import logging
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import PrivateAttr, model_validator

from mlmf_hpc.config import automatic, consistency, shorthand
from mlmf_hpc.config.alternatives import Alternative, alternatives_of
from mlmf_hpc.config.campaign_keys import CampaignKeys, Method
from mlmf_hpc.config.catalogue import with_catalogue
from mlmf_hpc.config.inputs import with_included
from mlmf_hpc.config.models import ModelSpec, Needs
from mlmf_hpc.config.outputs import Output
from mlmf_hpc.config.schema import KeyProblem, explained
from mlmf_hpc.config.target import Target
from mlmf_hpc.config.toml_file import read_toml
from mlmf_hpc.errors import InputError, message_of, suggest
from mlmf_hpc.estimators.columns import Column, Fidelity, Hierarchy, Lengths
from mlmf_hpc.messages import Message, Term
from mlmf_hpc.sampling.saltelli import SaltelliSampler
from mlmf_hpc.sampling.streams import Sampler

log = logging.getLogger("mlmf_hpc")

# The named arguments of `Campaign`.
_KEYWORDS = {
    "inputs",
    "models",
    "outputs",
    "levels",
    "seed",
    "name",
    "events_per_year",
    "method",
    *shorthand.SHORT["target"],
    *shorthand.SHORT["method"],
}


def _with_files(keys: Mapping[str, Any], folder: Path, source: object) -> dict[str, Any]:
    """The keys, completed from the files that `inputs_from` and `catalogue` name."""
    return with_catalogue(with_included(keys, folder, source), folder, source)


def _table(keys: Mapping[str, Any], name: str) -> Mapping[str, Any]:
    """The table of that name. It is empty if the key is missing or holds something else."""
    table = keys.get(name)
    return table if isinstance(table, Mapping) else {}


def _check_keywords(keys: Mapping[str, Any]) -> None:
    known = [*sorted(_KEYWORDS), *Campaign.model_fields, "inputs_from"]
    for key in keys:
        if key in known:
            continue
        if key in Target.model_fields:
            advice = f"give it as target={{{key!r}: ...}}"
        elif key in Method.model_fields:
            advice = f"give it as method={{{key!r}: ...}}"
        else:
            advice = suggest(key, dict.fromkeys(known))
        raise InputError(f"campaign: {key} is not a known keyword; {advice}")


@contextmanager
def _given_as_keywords(keys: Mapping[str, Any]) -> Iterator[None]:
    _check_keywords(keys)
    try:
        yield
    except InputError as error:
        raise InputError(message_of(error).worded(shorthand.keyword_wording)) from None


class Campaign(CampaignKeys):
    """One study: its uncertain inputs, its models, their outputs, and when to stop.

    A campaign never changes. It is checked when it is made, and runs nothing until it is passed to `run`.

    Parameters
    ----------
    inputs : dict or JointModel
        For each input's name: a SciPy distribution, a number, or a dictionary as in a campaign file.
        A multivariate normal takes a tuple of names as its key.
    models : list
        The high-fidelity model, and then any cheaper ones. Each is a function, or a dictionary of a model's keys,
        such as `{"python": fine, "vectorized": True}`. A function takes the inputs by name and `level`, or
        `(inputs, level)`. It returns a number, a sequence in the order of `outputs`, or a dictionary by name.
    outputs : list
        The names of what the models return, or dictionaries such as `{"name": "depth", "field": True}`.
    levels : sequence of int
        The resolutions, coarse to fine, that are handed to the models. The default is one level, 0.
    epsilon : float or dict
        Stop when each output's standard error is at most this over √2. A dictionary gives one for each output.
    relative : bool
        Whether `epsilon` is a fraction of each estimate.
    difference : bool
        Apply `epsilon` to each option's difference from the first.
    exceed : float or dict
        Apply `epsilon` to the probability of exceeding this, and not to the mean.
    return_period : float or list of float
        Apply `epsilon` to the level that is exceeded once in so many years.
    samples : int
        A fixed number of high-fidelity runs, in place of `epsilon`.
    max_core_hours : float
        Stop at this cost, whatever the accuracy.
    method : str or dict
        "auto" chooses the next four from the target and the first runs. Any of them that is given stays as it is.
    estimator : str
        "mlmf" (the default), "auto", "mc", "mlmc", "mfmc" or "mlblue".
    sampler : str
        "random" (the default) or "sobol".
    emulator : bool
        Whether to learn from the runs, and use that where it saves core-time.
    proposal : str
        "auto" learns where a rare event lies.
    seed : int
        Decides every sample. The default is 0.
    name : str
        `run` stores the campaign in NAME.mlmf, unless it is given a directory.
    events_per_year : float
        How many samples make a year, for return periods. The default is 1.
    **keys
        Any other key of a campaign file, such as `options`, `scenarios`, `dependence`, `events` or `catalogue`.

    Raises
    ------
    InputError
        If a keyword is unknown or its value is wrong.

    Examples
    --------
    >>> def runup(height, slope, level):
    ...     return slope * height * (1 + 0.1 / 4**level)
    >>> campaign = mlmf.Campaign(
    ...     inputs={"height": stats.weibull_min(2), "slope": 1.5},
    ...     models=[runup], levels=range(3), outputs=["runup"], epsilon=0.1,
    ... )
    >>> campaign.models[0].name, campaign.target.epsilon
    ('runup', 0.1)
    """

    _folder: Path = PrivateAttr(default_factory=Path.cwd)
    _file: Path | None = PrivateAttr(default=None)
    _alternatives: tuple[Alternative, ...] = PrivateAttr(default=())
    # Of a campaign that was `derived`: the user's, and the inputs that differ from that one's.
    _whole: "Campaign | None" = PrivateAttr(default=None)
    _changed_inputs: dict[str, Any] = PrivateAttr(default_factory=dict)

    def __init__(
        self,
        /,
        *,
        inputs: Mapping[Any, Any] | Any = None,
        models: Sequence[Any] | Callable[..., Any] | Mapping[str, Any] | None = None,
        outputs: Sequence[str | Mapping[str, Any]] | str | None = None,
        levels: Sequence[int] | None = None,
        epsilon: float | Mapping[str, float] | None = None,
        relative: bool | None = None,
        difference: bool | None = None,
        exceed: float | Mapping[str, float] | None = None,
        return_period: float | Sequence[float] | None = None,
        samples: int | None = None,
        max_core_hours: float | None = None,
        method: Literal["auto"] | Mapping[str, Any] | None = None,
        estimator: Literal["mlmf", "auto", "mc", "mlmc", "mfmc", "mlblue"] | None = None,
        sampler: Literal["random", "sobol"] | None = None,
        emulator: bool | None = None,
        proposal: Literal["auto"] | None = None,
        seed: int | None = None,
        name: str | None = None,
        events_per_year: float | None = None,
        **keys: Any,
    ) -> None:
        given = {key: value for key, value in locals().items() if value is not None and key in _KEYWORDS}
        with _given_as_keywords(keys), explained("campaign"):
            file_keys = shorthand.expanded(given | keys)
            super().__init__(**_with_files(file_keys, Path(), "campaign"))

    # pydantic would otherwise route `model_validate` through `__init__`, whose errors name no file.
    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a campaign file.

        Parameters
        ----------
        path : str or Path
            The TOML file. Paths in it are relative to it.

        Returns
        -------
        Campaign

        Examples
        --------
        >>> mlmf.Campaign.load(mlmf.copy_example("wave")).name
        'wave'
        """
        file = Path(path)
        if file.is_dir():
            raise InputError(
                Message(
                    "{file} is a folder; name a campaign file, or continue a campaign with `{mlmf resume}`", file=file
                )
            )
        return cls._from_keys(read_toml(file), file.absolute().parent, file)

    @classmethod
    def _from_keys(cls, keys: Mapping[str, Any], folder: Path, file: Path | None) -> Self:
        source = file or "campaign"
        with explained(source):
            campaign = cls.model_validate(_with_files(keys, folder, source))
        campaign._folder = folder
        campaign._file = file
        return campaign

    @classmethod
    def _for_sensitivity(cls, given: "Campaign | Path", asked: Mapping[str, Any]) -> Self:
        """A campaign or its file, with Sobol indices as its target. Its limits on core-hours and runs are kept."""
        if isinstance(given, Campaign):
            keys = dict(given) | given.model_dump(include={"target", "method"}, exclude_unset=True)
            folder = given.folder
            file = given.file
        else:
            keys = read_toml(given)
            folder = given.absolute().parent
            file = given
        target = _table(keys, "target")
        limits = {key: target[key] for key in ("max_core_hours", "max_runs") if key in target}
        keys["target"] = limits | {"sensitivity": asked}
        inapplicable = ("adaptive_levels", "emulator", "proposal")
        if isinstance(keys.get("method"), Mapping):
            keys["method"] = {key: value for key, value in keys["method"].items() if key not in inapplicable}
        return cls._from_keys(keys, folder, file)

    def replace(self, **keys: Any) -> Self:
        """Make a copy with some keywords changed.

        Parameters
        ----------
        **keys
            Any that `Campaign` takes.

        Returns
        -------
        Campaign

        Examples
        --------
        >>> campaign.replace(epsilon=0.01).target.epsilon
        0.01
        """
        kept = dict(self)
        if "target" not in keys and keys.keys() & {"epsilon", "samples"}:  # Each stands in place of the other.
            kept["target"] = self.target.model_dump(exclude_unset=True, exclude={"epsilon", "samples", "every_row"})
        with _given_as_keywords(keys):
            return self._from_keys(shorthand.expanded(kept | keys), self._folder, self._file)

    def with_target(self, **keys: Any) -> Self:
        """Make a copy with some keys of the target changed.

        Parameters
        ----------
        **keys
            Such as `epsilon` or `max_core_hours`. One that is None stays as it is.

        Returns
        -------
        Campaign

        Examples
        --------
        >>> campaign.with_target(max_core_hours=10).target.epsilon
        0.1
        """
        changed = {key: value for key, value in keys.items() if value is not None}
        if not changed:
            return self
        kept = dict(self.target)
        if "epsilon" in changed:
            changed["epsilon"] = self._for_targeted_outputs(changed["epsilon"])
            kept |= {"samples": None, "every_row": False}
            self._warn_if_left_with_mc()
        with explained("the target"):
            target = Target.model_validate(kept | changed)
        return self._from_keys(dict(self) | {"target": target}, self._folder, self._file)

    def _for_targeted_outputs(self, epsilon: Any) -> Any:
        """A total that had no target gets none from a single number, since its units are not those of its field."""
        if all(self.targeted) or not isinstance(epsilon, int | float):
            return epsilon
        return dict.fromkeys(self.targeted_names, epsilon)

    def _warn_if_left_with_mc(self) -> None:
        """An estimator that was named for a fixed number of samples stays when epsilon takes their place."""
        chose_mc = self.method.estimator == "mc" and "estimator" in self.method.model_fields_set
        has_cheaper_runs = len(self.levels) * len(self.models) > 1
        if self.target.samples and chose_mc and has_cheaper_runs:
            log.warning(
                'method.estimator is "mc", so the cheaper levels and models are not used; to use them, run a campaign '
                "file that has this epsilon and no estimator"
            )

    @model_validator(mode="before")
    @classmethod
    def _top_level_keys_come_first(cls, data: Any) -> Any:
        """In TOML, a key below a table's heading belongs to that table."""
        if not isinstance(data, Mapping):
            return data
        for table in ("target", "method"):
            for key in _table(data, table):
                if key in cls.model_fields or key == "inputs_from":
                    cure = Term("move it above the first [table]", "pass it to Campaign itself")
                    raise KeyProblem(f"{table}.{key}", Message("is a top-level key; {cure}", cure=cure))
        return data

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        vars(self)["method"] = automatic.method_for(self)
        consistency.check(self)
        self._alternatives = alternatives_of(self)
        return self

    @property
    def folder(self) -> Path:
        return self._folder

    @property
    def file(self) -> Path | None:
        return self._file

    @property
    def alternatives(self) -> tuple[Alternative, ...]:
        return self._alternatives

    @property
    def whole(self) -> "Campaign":
        """The user's campaign, from which this one was derived."""
        return self._whole or self

    def derived(self, changed_inputs: Mapping[str, Any], **keys: Any) -> "Campaign":
        """With the same samples, but for the changed inputs, and with other keys that need no check."""
        whole = self.whole
        events = [
            event.model_copy(
                update={"inputs": {name: event.inputs[name] for name in event.inputs.keys() - changed_inputs}}
            )
            for event in whole.events
        ]
        inputs = {"inputs": {**whole.inputs, **changed_inputs}, "events": tuple(events)}
        derived = whole.model_copy(update=inputs | keys)
        derived._whole = whole
        derived._changed_inputs = dict(changed_inputs)
        return derived

    def flattened(self) -> "Campaign":
        """With the variants of all alternatives as its models. This is what is run and stored."""
        if self._whole or not self.alternatives:
            return self
        variants = {model.name: model for each in self.alternatives for model in each.models.values()}
        return self.derived({}, models=tuple(variants.values()))

    def in_alternative(self, alternative: Alternative) -> "Campaign":
        """With its inputs, its variants and its totals."""
        flattened = self.flattened()
        models = tuple(flattened.model(variant.name) for variant in alternative.models.values())
        return self.derived(alternative.inputs, models=models, outputs=alternative.outputs)

    def running(self, variant: str) -> "Campaign":
        """As it is in the first alternative that runs this variant."""
        for alternative in self.alternatives:
            if any(model.name == variant for model in alternative.models.values()):
                return self.in_alternative(alternative)
        return self

    def variant_shown_by(self, field: Output, variant: str) -> str:
        """The variant of that model whose ground the field's `grid` shows: the unchanged one, or else the first."""
        alternatives = self.whole.alternatives
        models = {own.name: model for each in alternatives for model, own in each.models.items()}
        if not field.grid or variant not in models:
            return variant
        model = models[variant]
        with_grid = [each.models[model].name for each in alternatives if each.output(field.name).grid == field.grid]
        return model if model in with_grid else with_grid[0]

    def variants_of(self, model: str) -> list[str]:
        names = [each.models[model].name for each in self.alternatives if model in each.models]
        return list(dict.fromkeys(names)) or [model]

    def runs_for(self, samples: Lengths) -> Lengths:
        """The columns of every variant that these samples need."""
        if not self.alternatives:
            return samples
        return {
            column._replace(model=variant): length
            for column, length in samples.items()
            for variant in self.variants_of(column.model)
        }

    def count_runs(self, samples: Lengths) -> int:
        return sum(self.runs_for(samples).values())

    def own_column(self, column: Column) -> Column:
        """In one alternative: that of its variant of the user's model."""
        for model, variant in zip(self.whole.models, self.models, strict=True):
            if model.name == column.model:
                return column._replace(model=variant.name)
        return column

    @property
    def changed_inputs(self) -> dict[str, Any]:
        return self._changed_inputs

    def place(self, model: ModelSpec) -> str:
        """Where a model is defined, for messages."""
        position = [own.name for own in self.models].index(model.name)
        place = f"{self._file or 'campaign'}: models[{position}]"
        if model.name != self.whole.models[position].name:
            return f"{self._file or 'campaign'}: in {model.name}, models[{position}]"
        return place

    def needs(self, fidelity: Fidelity) -> Needs:
        model = self.model(fidelity.model)
        return model.needs(self.levels_of(model).index(fidelity.level))

    def fidelities(self) -> list[Fidelity]:
        """Each model with each of its levels."""
        every = [Fidelity(model.name, level) for model in self.models for level in self.levels_of(model)]
        return list(dict.fromkeys(every))

    def declared_cost(self, column: Column) -> float | None:
        """The cost of one run in core-seconds, if the model's table gives it."""
        model = self.model(column.model)
        if not model.cost:
            return None
        return model.cost[self.levels_of(model).index(column.level)]

    def hierarchy(self) -> Hierarchy:
        """The models and their levels, in the form that estimators take."""
        return Hierarchy(self.levels, {model.name: self.levels_of(model) for model in self.models})

    def sampler(self) -> Sampler:
        if self.target.sensitivity:
            groups = tuple(self.groups().values())
            return SaltelliSampler(self.seed, self.distribution(False), texts=self.text_constants, groups=groups)
        inputs = self.whole.distribution(changed=self._changed_inputs)
        without_proposals = self.whole.distribution(False, self._changed_inputs) if inputs.weighted else None
        return Sampler(self.seed, inputs, self.method.sampler == "sobol", without_proposals, texts=self.text_constants)
