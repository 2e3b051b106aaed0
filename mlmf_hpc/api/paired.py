"""The bivariate fit of two models' block maxima, which a record and a campaign directory both offer."""

import math
from typing import Any

from mlmf_hpc.api.answers import Answer
from mlmf_hpc.api.common import Numbers, floats
from mlmf_hpc.errors import InputError
from mlmf_hpc.fitting import selection
from mlmf_hpc.messages import Message

# The most levels in `exceed`. Each gets an interval, so this bounds the time.
MAX_THRESHOLDS = 100


def bivariate(chosen: selection.Selection, *, model: str = "logistic", exceed: Numbers = (), seed: int = 0) -> Answer:
    from mlmf_hpc.extremes.bivariate import fit_bivariate
    from mlmf_hpc.extremes.multifidelity import compare
    from mlmf_hpc.fitting.paired_fits import paired_maxima
    from mlmf_hpc.report import paired_tables

    thresholds = floats(exceed, "exceed")
    if len(thresholds) > MAX_THRESHOLDS or not all(map(math.isfinite, thresholds)):
        raise InputError(Message("{--exceed} takes at most {most} levels, each a finite number", most=MAX_THRESHOLDS))
    fit = fit_bivariate(chosen.columns, model)
    comparison = compare(fit, seed) if thresholds else None

    def plots() -> Any:
        from mlmf_hpc.report import paired_plots

        return paired_plots.of_maxima(fit, comparison, thresholds)

    return Answer(paired_maxima(fit, chosen, comparison, thresholds), paired_tables.of_maxima, plots)
