"""A campaign's result: by name, as xarray and pandas, and as plots."""

import dataclasses
import logging
import tempfile
from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from mlmf_hpc.analysis import result as plain
from mlmf_hpc.analysis.maps import Maps
from mlmf_hpc.analysis.result import Probability, Quantile, ReturnLevel
from mlmf_hpc.analysis.reweighting import Scenario
from mlmf_hpc.analysis.statistics import Request, Statistics
from mlmf_hpc.analysis.stored_campaign import StoredCampaign
from mlmf_hpc.analysis.summary import summarise
from mlmf_hpc.api.common import Numbers, PathName, floats, public
from mlmf_hpc.errors import InputError, suggest

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.figure import Figure

log = logging.getLogger("mlmf_hpc")
T = TypeVar("T")


class UnknownOutput(InputError, KeyError):
    __str__ = InputError.__str__


def request_of(quantiles: Numbers, exceed: Numbers, return_periods: Numbers) -> Request:
    return Request(floats(quantiles, "quantiles"), floats(exceed, "exceed"), floats(return_periods, "return_periods"))


def _one(value: float) -> list[float]:
    if np.ndim(value):
        raise InputError("this takes one number; for several, use result.to_xarray(quantiles=[...], exceed=[...])")
    return [value]


class _Source:
    """The runs behind a result. It keeps to those, even if the campaign goes on."""

    def __init__(self, opened: StoredCampaign, inputs: Scenario | None, request: Request, said: list[str]) -> None:
        self._root = opened.directory.root.absolute()
        self._inputs = inputs
        self.request = request
        self.opened = opened
        self._lengths = opened.lengths()
        self._said = said

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in ("opened", "statistics")}

    def __getattr__(self, name: str) -> Any:
        if name != "opened":
            raise AttributeError(name)
        return vars(self).setdefault(name, StoredCampaign.open(self._root, self._inputs))

    @cached_property
    def statistics(self) -> Statistics:
        if self.opened.store.available(self._lengths) != self._lengths or not (
            found := Statistics.of(self.opened.study, self._lengths)
        ):
            raise InputError(f"{self._root} has too few runs for that; `mlmf resume` runs more")
        return found

    def reading(self, read: Callable[[Statistics], T]) -> T:
        if not self._root.is_dir():
            raise InputError(f"{self._root} has gone, and this is computed from its runs; keep the directory")
        return self.opened.reading(lambda _: read(self.statistics))

    def outputs(self, request: Request) -> dict[str, plain.OutputResult]:
        """Any warning about what is asked for is logged."""

        def read(statistics: Statistics) -> dict[str, plain.OutputResult]:
            statistics.warnings.clear()
            found = statistics.outputs(request)
            for warning in [warning for warning in dict.fromkeys(statistics.warnings) if warning not in self._said]:
                log.warning("%s", warning)
            return found

        return self.reading(read)

    def maps(self, request: Request, names: list[str]) -> "xarray.Dataset":
        """As `mlmf maps` writes them."""
        import xarray

        from mlmf_hpc.report import map_files

        def read(statistics: Statistics) -> "xarray.Dataset":
            maps = [own for own in Maps.of(self.opened, request, self._lengths) if own.output.name in names]
            with tempfile.TemporaryDirectory(prefix="mlmf-") as folder:
                [path], warnings = map_files.write(maps, Path(folder, "maps.nc"), self.opened.campaign.name)
                for warning in warnings:
                    log.warning("%s", warning)
                return xarray.load_dataset(path, engine="h5netcdf", decode_timedelta=False)

        return self.reading(read)


def _bound(kind: type[T], source: _Source, document: Any, name: str = "", **changed: Any) -> T:
    found = kind(**{field.name: getattr(document, field.name) for field in dataclasses.fields(document)} | changed)
    vars(found).update(_source=source, _name=name)
    return found


class Output(plain.OutputResult):
    """The statistics of one output that is a number.

    Attributes
    ----------
    mean, standard_error : float
        The estimate of its mean, and that estimate's error.
    ci95 : tuple
        The mean's 95% interval. It covers the error of sampling, and not the bias.
    standard_deviation
        The output's own spread, as `value` and `ci95`.
    bias : float
        The estimated size of the finest level's error. It is None with one level.

    Examples
    --------
    >>> low, high = result["runup"].ci95
    >>> low < result["runup"].mean < high
    True
    """

    if TYPE_CHECKING:
        _source: _Source
        _name: str

    def __repr__(self) -> str:
        return f"Output(mean={self.mean}, standard_error={self.standard_error}, ci95={self.ci95})"

    @public
    def quantile(self, probability: float) -> Quantile:
        """Estimate the value that one event stays below with this probability.

        Parameters
        ----------
        probability : float
            Between 0 and 1.

        Returns
        -------
        Quantile
            With `value` and `ci95`. Both are None, with a warning, if too few samples lie beyond it.

        Examples
        --------
        >>> result["runup"].quantile(0.9).value > result["runup"].mean
        True
        """
        return (self._source.outputs(request_of(_one(probability), (), ()))[self._name].quantiles or [])[0]

    @public
    def exceedance_of(self, threshold: float) -> Probability:
        """Estimate the probability that one event exceeds a value.

        Parameters
        ----------
        threshold : float
            In the output's units.

        Returns
        -------
        Probability
            With `value` (also called `probability`), `standard_error` and `ci95`.

        Examples
        --------
        >>> 0 < result["runup"].exceedance_of(2).value < 0.5
        True
        """
        return (self._source.outputs(request_of((), _one(threshold), ()))[self._name].exceedance or [])[-1]

    @public
    def return_level(self, period: float) -> ReturnLevel:
        """Estimate the value that is exceeded once in a period, on average.

        Parameters
        ----------
        period : float
            In years. A year has the campaign's `events_per_year` samples.

        Returns
        -------
        ReturnLevel
            With `value` and `ci95`. Both are None, with a warning, if too few samples lie beyond it.

        Examples
        --------
        >>> result["runup"].return_level(10).period
        10.0
        """
        return (self._source.outputs(request_of((), (), _one(period)))[self._name].return_levels or [])[0]


class Field:
    """The statistics of an output that is a map or a series.

    It has the attributes and methods of `Output`, except `bias`, with an xarray DataArray for each number.

    Examples
    --------
    >>> flood["depth"].mean.shape
    (2, 3)
    >>> flood["depth"].exceedance_of(0.5).value.shape
    (2, 3)
    """

    def __init__(self, source: _Source, name: str) -> None:
        self._source = source
        self._name = name

    def __repr__(self) -> str:
        return f"Field({self._name!r}, with mean, standard_error and ci95 for each cell)"

    def _layers(self, statistic: str, request: Request | None = None, **at: float) -> list[Any]:
        from mlmf_hpc.report.map_files import netcdf_name

        maps = self._source.maps(request, [self._name]).sel(at) if request else self._plain
        name = netcdf_name(self._name)
        error = "standard_error" if statistic == "mean" else f"{statistic}_standard_error"
        value, low, high = (maps[f"{name}_{statistic}{end}"] for end in ("", "_low", "_high"))
        return [value, maps.get(f"{name}_{error}"), (low, high)]

    @cached_property
    def _plain(self) -> "xarray.Dataset":
        return self._source.maps(Request(), [self._name])

    @property
    def mean(self) -> "xarray.DataArray":
        """Each cell's mean."""
        return self._layers("mean")[0]

    @property
    def standard_error(self) -> "xarray.DataArray":
        """The error of each cell's mean."""
        return self._layers("mean")[1]

    @property
    def ci95(self) -> "tuple[xarray.DataArray, xarray.DataArray]":
        """The ends of each cell's 95% interval."""
        return self._layers("mean")[2]

    @property
    def standard_deviation(self) -> plain.Value:
        """Each cell's own spread, as `value` and `ci95`."""
        return plain.Value(*self._layers("standard_deviation")[::2])

    @public
    def quantile(self, probability: float) -> Quantile:
        """Estimate a quantile in each cell.

        Parameters
        ----------
        probability : float
            Between 0 and 1.

        Returns
        -------
        Quantile
            With `value` and `ci95`.

        Examples
        --------
        >>> flood["depth"].quantile(0.9).value.shape
        (2, 3)
        """
        request = request_of(_one(probability), (), ())
        return Quantile(probability, *self._layers("quantile", request, probability=probability)[::2])

    @public
    def exceedance_of(self, threshold: float) -> Probability:
        """Estimate, in each cell, the probability that one event exceeds a value.

        Parameters
        ----------
        threshold : float
            In the field's units.

        Returns
        -------
        Probability
            With `value`, `standard_error` and `ci95`.

        Examples
        --------
        >>> float(flood["depth"].exceedance_of(0.1).value.max()) <= 1
        True
        """
        return Probability(
            threshold, *self._layers("exceedance", request_of((), _one(threshold), ()), threshold=threshold)
        )

    @public
    def return_level(self, period: float) -> ReturnLevel:
        """Estimate, in each cell, the value that is exceeded once in a period.

        Parameters
        ----------
        period : float
            In years.

        Returns
        -------
        ReturnLevel
            With `value` and `ci95`.

        Examples
        --------
        >>> flood["depth"].return_level(10).value.shape
        (2, 3)
        """
        return ReturnLevel(period, *self._layers("return_level", request_of((), (), _one(period)), period=period)[::2])


class Result(plain.Result):
    """The answer of a campaign. `result["name"]` gives one output, as an `Output` or a `Field`.

    Its attributes are the keys that `mlmf result --json` prints. Further statistics are computed from the runs in the
    campaign's directory, so keep that.

    Attributes
    ----------
    status : str
        "converged" if the target was met.
    warnings : list of str
        Reasons to doubt an answer. Read them.
    outputs : dict
        An `Output` for each number.
    runs : list
        For each model and level: `count`, `failed` and `core_seconds`.

    Examples
    --------
    >>> result.status, list(result)
    ('converged', ['runup'])
    """

    if TYPE_CHECKING:
        _source: _Source

    def __getitem__(self, name: str) -> Any:
        if name not in self:
            raise UnknownOutput(f"there is no output {name!r}; {suggest(str(name), self)}")
        return self.outputs.get(name) or Field(self._source, name)

    def __iter__(self) -> Iterator[str]:
        return iter([*self.outputs, *(self.fields or ())])

    def __len__(self) -> int:
        return len(list(iter(self)))

    def __contains__(self, name: object) -> bool:
        return name in self.outputs or name in (self.fields or ())

    def __repr__(self) -> str:
        from mlmf_hpc.report import terminal

        return terminal.as_text([*self._blocks(), *(f"Warning: {warning}" for warning in self.warnings)])

    def _blocks(self) -> list[Any]:
        from mlmf_hpc.report import tables

        return tables.of_result(self)

    def to_dict(self) -> dict[str, Any]:
        """Give it as plain dictionaries, lists, text and numbers.

        Returns
        -------
        dict
            The same as the JSON of `mlmf result`.

        Examples
        --------
        >>> result.to_dict()["outputs"]["runup"]["mean"] == result["runup"].mean
        True
        """
        return super().to_dict()

    @public
    def to_xarray(
        self, *, quantiles: Numbers = (), exceed: Numbers = (), return_periods: Numbers = ()
    ) -> "xarray.Dataset":
        """Give the statistics as one dataset.

        Parameters
        ----------
        quantiles, exceed, return_periods : float or list of float
            Further statistics, as for `load_result`. By default, those that the result was made with.

        Returns
        -------
        xarray.Dataset
            "mean", "standard_error", "standard_deviation" and "bias" along "output", and any "quantile", "exceedance"
            and "return_level". Intervals end in "_low" and "_high". Fields are named as `mlmf maps` names them.

        Examples
        --------
        >>> result.to_xarray(quantiles=[0.5, 0.9])["quantile"].dims
        ('probability', 'output')
        """
        import xarray

        asked = request_of(quantiles, exceed, return_periods)
        request = self._source.request if asked == Request([], [], []) else asked
        request = Request(*(sorted({*values}) for values in dataclasses.astuple(request)))
        parts = [self._source.maps(request, list(self.fields))] if self.fields else []
        outputs = self._source.outputs(request) if self.outputs and any(dataclasses.astuple(request)) else self.outputs
        parts += [xarray.Dataset(*_of_numbers(outputs, request))] if outputs else []
        return xarray.merge(parts, join="outer", compat="no_conflicts").assign_attrs(
            title=self.name, status=self.status
        )

    @public
    def to_dataframe(self) -> "pandas.DataFrame":
        """Give every stored run.

        Returns
        -------
        pandas.DataFrame
            One row for each run: model, level, stream, sample, failed, core_seconds, any weight, the inputs and the
            outputs. The rows are of several models and levels, so their plain mean is not the estimate.

        Examples
        --------
        >>> result.to_dataframe().columns[-3:].tolist()
        ['height', 'slope', 'runup']
        """
        import pandas

        from mlmf_hpc.report.export import columns_of

        return pandas.DataFrame(self._source.opened.reading(columns_of))

    @public
    def plot(self, name: str | None = None) -> "Figure":
        """Draw the outputs' distributions, or a field's main map.

        Parameters
        ----------
        name : str, optional
            One output. By default the first field if there is one, and otherwise the numbers.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> result.plot().savefig("runup.png")
        """
        from mlmf_hpc.report import field_pages, plots, sensitivity_plots
        from mlmf_hpc.report.drawing import styled

        def draw(statistics: Statistics) -> "Figure":
            if (name in self.outputs or not self.fields) and not statistics.study.has_statistics:
                raise InputError("one sample has no distribution to plot; raise target.samples")
            if name in self.outputs:
                return plots.distributions(statistics, statistics.study.campaign.output_names.index(name)).figure
            if self.fields:
                return field_pages.main_plot(statistics, name or next(iter(self.fields)), self._source.request).figure
            return (next(iter(sensitivity_plots.sobol_indices(self)), None) or plots.distributions(statistics)).figure

        if name is not None:
            self[name]
        with styled():
            return self._source.reading(draw)

    @public
    def plots(self) -> "dict[str, Figure]":
        """Draw every plot of the report.

        Returns
        -------
        dict
            A matplotlib figure for each name.

        Examples
        --------
        >>> "distributions" in result.plots()
        True
        """
        from mlmf_hpc.report import page

        made = self._source.opened.reading(lambda opened: page.report(opened, self._source.request))
        return {plot.name: plot.figure for plot in made.plots}


def _of_numbers(outputs: dict[str, plain.OutputResult], request: Request) -> tuple[dict[str, Any], dict[str, Any]]:
    """The variables of a dataset, and its coordinates."""
    own = list(outputs.values())
    variables = {}
    coordinates = {"output": list(outputs)}

    def add(name: str, dims: tuple[str, ...], entries: list[Any], key: str = "value") -> None:
        ends = [(entry and entry.ci95) or (None, None) for entry in entries]
        columns = [entry and getattr(entry, key) for entry in entries], *zip(*ends, strict=True)
        for end, values in zip(("", "_low", "_high"), columns, strict=True):
            variables[name + end] = dims, np.array(values, float).reshape([-1, len(own)][-len(dims) :])

    add("mean", ("output",), own, "mean")
    add("standard_deviation", ("output",), [output.standard_deviation for output in own])
    variables |= {
        key: (("output",), np.array([getattr(o, key) for o in own], float)) for key in ("standard_error", "bias")
    }
    for name, dim, asked, key in (
        ("quantile", "probability", request.quantiles, "quantiles"),
        ("exceedance", "threshold", request.exceed, "exceedance"),
        ("return_level", "period", request.return_periods, "return_levels"),
    ):
        if asked:
            add(name, (dim, "output"), [getattr(o, key)[i] for i in range(-len(asked), 0) for o in own])
            coordinates[dim] = list(asked)  # type: ignore[arg-type]
    return variables, coordinates


def stored_result(
    directory: PathName, quantiles: Numbers, exceed: Numbers, return_periods: Numbers, inputs: Scenario | None
) -> Result:
    request = request_of(quantiles, exceed, return_periods)
    return result_from(StoredCampaign.open(directory, inputs), request, inputs)


def result_from(opened: StoredCampaign, request: Request | None = None, inputs: Scenario | None = None) -> Result:
    request = request or Request()
    found = opened.reading(lambda own: summarise(own, request))
    source = _Source(opened, inputs, request, found.warnings)
    return _bound(
        Result, source, found, outputs={n: _bound(Output, source, own, n) for n, own in found.outputs.items()}
    )
