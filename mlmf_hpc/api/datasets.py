"""The statistics of scalar outputs, as an xarray dataset."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray

from mlmf_hpc.analysis import result as plain
from mlmf_hpc.analysis.request import Request


def of_scalars(by_name: Mapping[str, plain.OutputResult], request: Request) -> xarray.Dataset:
    """A value or an end of an interval that is None becomes NaN."""
    outputs = list(by_name.values())
    columns = _with_interval("mean", outputs, attribute="mean")
    columns |= _with_interval("standard_deviation", [output.standard_deviation for output in outputs])
    columns["standard_error"] = [output.standard_error for output in outputs]
    columns["bias"] = [output.bias for output in outputs]
    variables: dict[str, Any] = {name: (("output",), np.array(values, float)) for name, values in columns.items()}
    coordinates: dict[str, Any] = {"output": list(by_name)}

    for statistic, dimension, asked, attribute in (
        ("quantile", "probability", request.quantiles, "quantiles"),
        ("exceedance", "threshold", request.exceed, "exceedance"),
        ("return_level", "period", request.return_periods, "return_levels"),
    ):
        if not asked:
            continue
        entries = []
        # Counted from the end, since an output's list may begin with the entry for the campaign's target.
        for position in range(-len(asked), 0):
            entries += [getattr(output, attribute)[position] for output in outputs]
        for name, values in _with_interval(statistic, entries).items():
            variables[name] = (dimension, "output"), np.array(values, float).reshape(len(asked), len(outputs))
        coordinates[dimension] = list(asked)
    return xarray.Dataset(variables, coordinates)


def _with_interval(name: str, entries: Sequence[Any], attribute: str = "value") -> dict[str, list[float | None]]:
    """The entries' values under `name`, and the ends of their 95% intervals under NAME_low and NAME_high."""
    values = []
    lows = []
    highs = []
    for entry in entries:
        values.append(getattr(entry, attribute) if entry else None)
        if entry and entry.ci95:
            lows.append(entry.ci95[0])
            highs.append(entry.ci95[1])
        else:
            lows.append(None)
            highs.append(None)
    return {name: values, f"{name}_low": lows, f"{name}_high": highs}
