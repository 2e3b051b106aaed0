"""One output of a result: a scalar, or a field."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mlmf_hpc.analysis import result as plain
from mlmf_hpc.analysis.request import Request
from mlmf_hpc.analysis.result import Probability, Quantile, ReturnLevel
from mlmf_hpc.api.common import public
from mlmf_hpc.api.result_source import ResultSource, request_of
from mlmf_hpc.documents import Value
from mlmf_hpc.errors import InputError

if TYPE_CHECKING:
    import xarray


class _StatisticMaps(NamedTuple):
    """One statistic of a field, as DataArrays."""

    value: Any
    standard_error: Any  # None if the statistic has none
    ci95: tuple[Any, Any]


def _one(value: float) -> list[float]:
    if np.ndim(value):
        raise InputError("this takes one number; for several, use result.to_xarray(quantiles=[...], exceed=[...])")
    return [value]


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
        _source: ResultSource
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
        quantiles = self._with_statistics(request_of(quantiles=_one(probability))).quantiles or []
        return quantiles[0]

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
        probabilities = self._with_statistics(request_of(exceed=_one(threshold))).exceedance or []
        return probabilities[-1]  # That of the campaign's target may come before it.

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
        levels = self._with_statistics(request_of(return_periods=_one(period))).return_levels or []
        return levels[0]

    def _with_statistics(self, request: Request) -> plain.OutputResult:
        return self._source.outputs(request)[self._name]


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

    def __init__(self, source: ResultSource, name: str) -> None:
        self._source = source
        self._name = name

    def __repr__(self) -> str:
        return f"Field({self._name!r}, with mean, standard_error and ci95 for each cell)"

    def _maps(self, statistic: str, request: Request | None = None, **at: float) -> _StatisticMaps:
        from mlmf_hpc.report.map_files.netcdf import netcdf_name

        dataset = self._source.maps(request, [self._name]).sel(at) if request else self._plain
        field = netcdf_name(self._name)
        variable = f"{field}_{statistic}"
        error_prefix = field if statistic == "mean" else variable
        return _StatisticMaps(
            value=dataset[variable],
            standard_error=dataset.get(f"{error_prefix}_standard_error"),
            ci95=(dataset[f"{variable}_low"], dataset[f"{variable}_high"]),
        )

    @cached_property
    def _plain(self) -> "xarray.Dataset":
        return self._source.maps(Request(), [self._name])

    @property
    def mean(self) -> "xarray.DataArray":
        """Each cell's mean."""
        return self._maps("mean").value

    @property
    def standard_error(self) -> "xarray.DataArray":
        """The error of each cell's mean."""
        return self._maps("mean").standard_error

    @property
    def ci95(self) -> "tuple[xarray.DataArray, xarray.DataArray]":
        """The ends of each cell's 95% interval."""
        return self._maps("mean").ci95

    @property
    def standard_deviation(self) -> Value:
        """Each cell's own spread, as `value` and `ci95`."""
        maps = self._maps("standard_deviation")
        return Value(value=maps.value, ci95=maps.ci95)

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
        maps = self._maps("quantile", request_of(quantiles=_one(probability)), probability=probability)
        return Quantile(probability=probability, value=maps.value, ci95=maps.ci95)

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
        maps = self._maps("exceedance", request_of(exceed=_one(threshold)), threshold=threshold)
        return Probability(
            threshold=threshold, probability=maps.value, standard_error=maps.standard_error, ci95=maps.ci95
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
        maps = self._maps("return_level", request_of(return_periods=_one(period)), period=period)
        return ReturnLevel(period=period, value=maps.value, ci95=maps.ci95)
