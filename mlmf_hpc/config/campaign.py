"""The campaign: inputs, models, outputs and a target."""

import logging
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PrivateAttr, model_validator

from mlmf_hpc.config import consistency, shorthand
from mlmf_hpc.config.catalogue import with_catalogue
from mlmf_hpc.config.input_keys import InputKeys
from mlmf_hpc.config.inputs import with_included
from mlmf_hpc.config.models import AnyModel, ModelSpec, Needs
from mlmf_hpc.config.outputs import Output
from mlmf_hpc.config.schema import (
    Integer,
    KeyProblem,
    Name,
    Section,
    explained,
    one_of,
    read_toml,
)
from mlmf_hpc.config.target import Target
from mlmf_hpc.errors import InputError, suggest
from mlmf_hpc.estimators import AUTO, ESTIMATORS
from mlmf_hpc.estimators.columns import Column, Fidelity, Hierarchy
from mlmf_hpc.sampling.saltelli import SaltelliSampler
from mlmf_hpc.sampling.streams import Sampler

log = logging.getLogger("mlmf_hpc")

# These limits are judgements. They should admit any real study, yet stop a mistyped or generated file before it
# exhausts memory or time.
MAX_OUTPUTS = 20_000
MAX_LEVELS = 32
MAX_MODELS = 32
MAX_PILOT = 10_000_000


def _output(value: Any) -> Any:
    return {"name": value} if isinstance(value, str) else value


def _with_files(keys: Mapping[str, Any], folder: Path, source: object) -> dict[str, Any]:
    """The keys, completed from the files that `inputs_from` and `catalogue` name."""
    return with_catalogue(with_included(keys, folder, source), folder, source)


_KEYWORDS = {"inputs", "models", "outputs", "levels", "seed", "name", "events_per_year"}.union(
    *shorthand.SHORT.values()
)


@contextmanager
def _in_python_terms(keys: Mapping[str, Any]) -> Iterator[None]:
    known = [*sorted(_KEYWORDS), *Campaign.model_fields, "inputs_from"]
    for key in [key for key in keys if key not in known]:
        table = next(
            (name for name, kind in (("target", Target), ("method", Method)) if key in kind.model_fields), None
        )
        advice = f"give it as {table}={{{key!r}: ...}}" if table else suggest(key, dict.fromkeys(known))
        raise InputError(f"campaign: {key} is not a known keyword; {advice}")
    try:
        yield
    except InputError as error:
        raise InputError(shorthand.in_python_terms(str(error))) from None


class Method(Section):
    """The `[method]` table: how to sample and estimate."""

    estimator: str = "mlmf"
    sampler: Literal["random", "sobol"] = "random"
    pilot: Annotated[Integer, Field(ge=2, le=MAX_PILOT)] | None = None
    adaptive_levels: bool = False
    emulator: bool = False
    proposal: Literal["auto"] | None = None
    on_failure: Literal["stop", "skip"] = "stop"

    @model_validator(mode="after")
    def _known_estimator(self) -> Self:
        one_of(self.estimator, "estimator", dict.fromkeys([*ESTIMATORS, AUTO]))
        return self


class Campaign(InputKeys):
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
    exceed : float or dict
        Apply `epsilon` to the probability of exceeding this, and not to the mean.
    return_period : float
        Apply `epsilon` to the level that is exceeded once in so many years.
    samples : int
        A fixed number of high-fidelity runs, in place of `epsilon`.
    max_core_hours : float
        Stop at this cost, whatever the accuracy.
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
        Any other key of a campaign file, such as `dependence`, `events`, `catalogue`, `target` or `method`.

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

    name: Name = "campaign"
    seed: Annotated[Integer, Field(ge=0)] = 0
    levels: Annotated[tuple[Integer, ...], Field(min_length=1, max_length=MAX_LEVELS)] = (0,)
    outputs: Annotated[
        tuple[Annotated[Output, BeforeValidator(_output)], ...], Field(min_length=1, max_length=MAX_OUTPUTS)
    ]
    target: Target
    method: Method = Method()
    models: Annotated[tuple[AnyModel, ...], Field(min_length=1, max_length=MAX_MODELS)]

    _folder: Path = PrivateAttr(default_factory=Path.cwd)
    _file: Path | None = PrivateAttr(default=None)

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
        exceed: float | Mapping[str, float] | None = None,
        return_period: float | None = None,
        samples: int | None = None,
        max_core_hours: float | None = None,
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
        with _in_python_terms(keys), explained("campaign"):
            super().__init__(**_with_files(shorthand.expanded(given | keys), Path(), "campaign"))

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
            raise InputError(f"{file} is a folder; name a campaign file, or continue a campaign with `mlmf resume`")
        return cls._from_keys(read_toml(file), file.absolute().parent, file)

    @classmethod
    def _from_keys(cls, keys: Mapping[str, Any], folder: Path, file: Path | None) -> Self:
        with explained(file or "campaign"):
            campaign = cls.model_validate(_with_files(keys, folder, file or "campaign"))
        campaign._folder = folder
        campaign._file = file
        return campaign

    @classmethod
    def _for_sensitivity(cls, given: "Campaign | Path", asked: Mapping[str, Any]) -> Self:
        """A campaign or its file, with Sobol indices as its target. Its limits on core-hours and runs are kept."""
        if isinstance(given, Campaign):
            keys = dict(given) | given.model_dump(include={"target", "method"}, exclude_defaults=True)
            folder = given.folder
            file = given.file
        else:
            keys = read_toml(given)
            folder = given.absolute().parent
            file = given
        target, method = (own if isinstance(own := keys.get(key), Mapping) else {} for key in ("target", "method"))
        limits = {key: target[key] for key in ("max_core_hours", "max_runs") if key in target}
        keys["target"] = limits | {"sensitivity": asked}
        keys["method"] = {k: v for k, v in method.items() if k not in ("adaptive_levels", "emulator", "proposal")}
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
        own = dict(self)
        if "target" not in keys and keys.keys() & {"epsilon", "samples"}:  # Each stands in place of the other.
            own["target"] = self.target.model_dump(exclude_unset=True, exclude={"epsilon", "samples", "every_row"})
        with _in_python_terms(keys):
            return self._from_keys(shorthand.expanded(own | keys), self._folder, self._file)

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
        if not all(self.targeted) and isinstance(epsilon := changed.get("epsilon"), int | float):
            # A total that had no target gets none, since its units are not those of its field.
            changed["epsilon"] = {n: epsilon for n, own in zip(self.output_names, self.targeted, strict=True) if own}
        kept = dict(self.target) | ({"samples": None, "every_row": False} if "epsilon" in changed else {})
        is_mc = self.method.estimator == "mc" and "estimator" in self.method.model_fields_set
        if self.target.samples and "epsilon" in changed and is_mc and len(self.levels) * len(self.models) > 1:
            log.warning(
                'method.estimator is "mc", so the cheaper levels and models are not used; to use them, run a campaign '
                "file that has this epsilon and no estimator"
            )
        with explained("the target"):
            target = Target.model_validate(kept | changed)
        return self._from_keys(dict(self) | {"target": target}, self._folder, self._file) if changed else self

    @model_validator(mode="before")
    @classmethod
    def _top_level_keys_come_first(cls, data: Any) -> Any:
        """In TOML, a key below a table's heading belongs to that table."""
        for table in ("target", "method") if isinstance(data, Mapping) else ():
            for key in data[table] if isinstance(data.get(table), Mapping) else ():
                if key in cls.model_fields or key == "inputs_from":
                    raise KeyProblem(f"{table}.{key}", "is a top-level key; move it above the first [table]")
        return data

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if "estimator" not in self.method.model_fields_set:
            # The default follows the target, and stays a default, so that it follows a later target too.
            vars(self)["method"] = method = self.method.model_copy()
            vars(method)["estimator"] = "mc" if self.target.samples else Method.model_fields["estimator"].default
        consistency.check(self)
        return self

    @property
    def shares(self) -> list[float]:
        """A learnt proposal starts from each event type's own frequency."""
        return [event.share or event.per_year for event in self.events] if self.method.proposal else super().shares

    def by_output(self, given: float | dict[str, float]) -> list[float]:
        """One value for each output, from a single number or a table by name. One that is left out is infinite."""
        return [given.get(name, math.inf) if isinstance(given, dict) else given for name in self.output_names]

    @property
    def targeted(self) -> list[bool]:
        """For each output, whether the target applies to it."""
        table = self.target.epsilon if self.target.epsilon is not None else self.target.exceed
        return [not output.of or not isinstance(table, dict) or output.name in table for output in self.outputs]

    @property
    def output_names(self) -> tuple[str, ...]:
        return tuple(output.name for output in self.outputs)

    @property
    def returned(self) -> tuple[Output, ...]:
        """The outputs that the models return, which are all but the totals."""
        return tuple(output for output in self.outputs if not output.of)

    @property
    def returned_names(self) -> tuple[str, ...]:
        return tuple(output.name for output in self.returned)

    @property
    def returned_keys(self) -> tuple[str, ...]:
        """What the models call them."""
        return tuple(output.key or output.name for output in self.returned)

    @property
    def fields(self) -> tuple[Output, ...]:
        return tuple(output for output in self.outputs if output.field)

    @property
    def folder(self) -> Path:
        return self._folder

    @property
    def file(self) -> Path | None:
        return self._file

    def place(self, model: ModelSpec) -> str:
        """Where a model is defined, for messages."""
        return f"{self._file or 'campaign'}: models[{self.models.index(model)}]"

    def model(self, name: str) -> ModelSpec:
        return next(model for model in self.models if model.name == name)

    def levels_of(self, model: ModelSpec) -> tuple[int, ...]:
        return model.levels or self.levels

    def needs(self, fidelity: Fidelity) -> Needs:
        model = self.model(fidelity.model)
        return model.needs(self.levels_of(model).index(fidelity.level))

    def fidelities(self) -> list[Fidelity]:
        """Each model with each of its levels."""
        every = [Fidelity(model.name, level) for model in self.models for level in self.levels_of(model)]
        return list(dict.fromkeys(every))

    def declared_cost(self, column: Column) -> float | None:
        model = self.model(column.model)
        return model.cost[self.levels_of(model).index(column.level)] if model.cost else None

    def hierarchy(self) -> Hierarchy:
        """The models and their levels, in the form that estimators take."""
        return Hierarchy(self.levels, {model.name: self.levels_of(model) for model in self.models})

    def sampler(self) -> Sampler:
        if self.target.sensitivity:
            return SaltelliSampler(self.seed, self.distribution(proposing=False), groups=tuple(self.groups().values()))
        inputs = self.distribution()
        plain = self.distribution(proposing=False) if inputs.weighted else None
        return Sampler(self.seed, inputs, self.method.sampler == "sobol", plain)
