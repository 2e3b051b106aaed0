"""A campaign's result: by name, as xarray and pandas, and as plots."""

import dataclasses
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, TypeVar

from mlmf_hpc.analysis import result as plain
from mlmf_hpc.analysis.request import Request
from mlmf_hpc.analysis.statistics import Statistics
from mlmf_hpc.analysis.stored_campaign import StoredCampaign
from mlmf_hpc.analysis.summary import summarise
from mlmf_hpc.api.common import Numbers, PathName, public
from mlmf_hpc.api.outputs import Field, Output
from mlmf_hpc.api.result_source import ResultSource, request_of
from mlmf_hpc.errors import InputError, suggest
from mlmf_hpc.sources.reweighting import Scenario

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.figure import Figure

T = TypeVar("T")
# A result that release 0.2 pickled looks its source's class up under this name.
_Source = ResultSource


class UnknownOutput(InputError, KeyError):
    __str__ = InputError.__str__  # KeyError's would put the message in quotes.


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
        _source: ResultSource

    def __getitem__(self, name: str) -> Any:
        self._check_name(name)
        if name in self.outputs:
            return self.outputs[name]
        return Field(self._source, name)

    def _check_name(self, name: str) -> None:
        if name not in self:
            raise UnknownOutput(f"there is no output {name!r}; {suggest(str(name), self)}")

    def __iter__(self) -> Iterator[str]:
        return iter([*self.outputs, *(self.fields or ())])

    def __len__(self) -> int:
        return len(self.outputs) + len(self.fields or ())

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

        from mlmf_hpc.api import datasets

        request = request_of(quantiles, exceed, return_periods)
        if not _asks_for_any(request):
            request = self._source.request
        request = request.in_order()
        parts = []
        if self.fields:
            parts.append(self._source.maps(request, list(self.fields)))
        outputs = self.outputs
        if outputs and _asks_for_any(request):
            outputs = self._source.outputs(request)
        if outputs:
            parts.append(datasets.of_scalars(outputs, request))
        dataset = xarray.merge(parts, join="outer", compat="no_conflicts")
        return dataset.assign_attrs(title=self.name, status=self.status)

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
        from mlmf_hpc.report.drawing import styled

        if name is not None:
            self._check_name(name)
        with styled():
            return self._source.reading(lambda statistics: self._draw(statistics, name))

    def _draw(self, statistics: Statistics, name: str | None) -> "Figure":
        from mlmf_hpc.report import field_pages, plots, sensitivity_plots

        if self.fields and name not in self.outputs:
            field = name or next(iter(self.fields))
            return field_pages.main_plot(statistics, field, self._source.request).figure
        if not statistics.planner.target.has_statistics:
            raise InputError("one sample has no distribution to plot; raise target.samples")
        if name is not None:
            position = statistics.study.campaign.output_names.index(name)
            return plots.distributions(statistics, position).figure
        sobol_plot = next(iter(sensitivity_plots.sobol_indices(self)), None)
        if sobol_plot:
            return sobol_plot.figure
        return plots.distributions(statistics).figure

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

        report = self._source.opened.reading(lambda opened: page.report(opened, self._source.request))
        return {plot.name: plot.figure for plot in report.plots}


def _asks_for_any(request: Request) -> bool:
    return bool(request.quantiles or request.exceed or request.return_periods)


def stored_result(
    directory: PathName,
    quantiles: Numbers,
    exceed: Numbers,
    return_periods: Numbers,
    inputs: Scenario | None,
    option: str | None = None,
    scenario: str | None = None,
) -> Result:
    request = request_of(quantiles, exceed, return_periods)
    return result_from(StoredCampaign.open(directory, inputs).showing(option, scenario), request, inputs)


def result_from(opened: StoredCampaign, request: Request | None = None, inputs: Scenario | None = None) -> Result:
    request = request or Request()
    opened = opened.showing()
    summary = opened.reading(lambda stored: summarise(stored, request))
    source = ResultSource(opened, inputs, request, summary.warnings)
    outputs = {name: _bound(Output, source, output, name) for name, output in summary.outputs.items()}
    return _bound(Result, source, summary, outputs=outputs)


def _bound(kind: type[T], source: ResultSource, document: Any, name: str = "", **changed: Any) -> T:
    """A copy of a plain document as its subclass `kind`, which can compute more from `source`."""
    values = {field.name: getattr(document, field.name) for field in dataclasses.fields(document)}
    bound = kind(**(values | changed))
    vars(bound).update(_source=source, _name=name)  # It is frozen, and these are not among its fields.
    return bound
