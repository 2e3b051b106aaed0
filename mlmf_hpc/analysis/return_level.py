"""The return level that a target asks for, and its error."""

import numpy as np

from mlmf_hpc.analysis.study import Study
from mlmf_hpc.arrays import Array
from mlmf_hpc.estimators import cell_quantiles
from mlmf_hpc.estimators.columns import Lengths
from mlmf_hpc.estimators.protocol import Estimate

# A 95% interval is about this many standard errors wide.
_ERRORS = 3.92


def return_level(study: Study, lengths: Lengths, estimate: Estimate) -> tuple[Array, Array]:
    """Each output's level and its standard error; NaN where the runs cannot tell. A field has root mean squares."""
    assert study.target.return_period
    tail, (levels, errors) = (
        np.array([1 / (study.target.return_period * study.campaign.rate)]),
        np.zeros((2, study.runs.width)),
    )
    if numbers := np.flatnonzero(study.targeted & ~study.is_field).tolist():
        found = study.quantiles(lengths, estimate, tail, numbers)
        levels[numbers] = np.where(found.borrowed[0], np.nan, found.value[0])
        errors[numbers] = (found.high[0] - found.low[0]) / _ERRORS + 0 * levels[numbers]
    for position in np.flatnonzero(study.is_field):
        field = study.field(study.campaign.outputs[position].name, lengths)
        cells, parts = field.some_cells, field.parts_for_quantiles(tail)
        if not cell_quantiles.is_supported(parts, field.samples, tail).all():
            levels[position] = errors[position] = np.nan
        elif cells.count:
            value, low, high = cell_quantiles.quantiles(cells, parts, tail)[:, 0]
            levels[position], errors[position] = np.sqrt(np.mean(np.square([value, (high - low) / _ERRORS]), axis=1))
    return levels, errors
