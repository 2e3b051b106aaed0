"""A campaign's runs of two models on the same samples, as a Selection for a bivariate fit."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mlmf_hpc.analysis.stored_campaign import StoredCampaign
from mlmf_hpc.errors import InputError, suggest
from mlmf_hpc.extremes.univariate import LEAST_VALUES
from mlmf_hpc.fitting.selection import Selection
from mlmf_hpc.messages import Message

# Runs of each model that are read, which bounds the time and memory of a fit.
MOST_RUNS = 1_000_000
# Runs that are read at once. Each may have thousands of outputs.
_RUNS_AT_ONCE = 4096
MORE_PAIRS = 'set pilot = 100 or more under [method], with an estimator such as "mlmf", and run the campaign again'


def paired_runs(directory: Path, models: Sequence[str] | None, output: str | None) -> Selection:
    """Read the runs at the finest level. `models` defaults to the first two, and `output` to the only one."""
    return StoredCampaign.open(directory).reading(lambda opened: _read(opened, directory, models, output))


def _read(opened: StoredCampaign, directory: Path, models: Sequence[str] | None, output: str | None) -> Selection:
    campaign = opened.campaign
    if campaign.alternatives:
        raise InputError(f"{directory} has options or scenarios; for this fit, run a campaign that has none")
    hierarchy = opened.study.hierarchy
    models = _chosen_models(directory, list(hierarchy.models), models)
    output = _chosen_output(directory, campaign.output_names, output)
    output_index = campaign.output_names.index(output)

    columns = [hierarchy.column(name, -1) for name in models]
    used = opened.lengths()
    # How many spare runs were made depends on the machine, so use them only if the estimator asked for no runs.
    lengths = [used.get(column, opened.store.length(column)) for column in columns]
    if min(lengths) and opened.study.runs.weights(columns[0], 0, 1) is not None:
        raise InputError(
            Message(
                "{directory} uses importance sampling, so its runs are not plain block maxima; "
                "use `{mlmf result} {--exceed}`, or run a campaign whose inputs have no proposal",
                directory=directory,
            )
        )
    if min(lengths) < LEAST_VALUES:
        raise InputError(
            f"too little data: {directory} has {min(lengths)} paired runs of {' and '.join(models)} at its finest "
            f"level, and a fit needs at least {LEAST_VALUES}; {MORE_PAIRS}"
        )

    warnings = []
    if max(lengths) > MOST_RUNS:
        warnings.append(f"only the first {MOST_RUNS:,} runs of a model were used")
        lengths = [min(length, MOST_RUNS) for length in lengths]
    table = np.full((2, max(lengths)), np.nan)
    for row, column, length in zip(table, columns, lengths, strict=True):
        for start in range(0, length, _RUNS_AT_ONCE):
            stop = min(start + _RUNS_AT_ONCE, length)
            row[start:stop] = opened.study.runs.values(column, start, stop)[:, output_index]
        failed = opened.store.failures(column, length)
        if failed:
            row[failed] = np.nan
            warnings.append(f"{len(failed)} failed runs of {column.model} were left out; they may be the most extreme")
    if campaign.method.sampler == "sobol":
        warnings.append("Sobol points are not independent, which standard errors and intervals here assume")
    return Selection(
        columns=dict(zip(models, table, strict=True)),
        times=None,
        per_year=None,
        description=f"{output} at level {hierarchy.levels[-1]}; each run is a block",
        warnings=warnings,
    )


def _chosen_models(directory: Path, known: list[str], given: Sequence[str] | None) -> Sequence[str]:
    if len(known) < 2:
        raise InputError(f"{directory} has one model, so it has no pairs; add a cheaper one under [[models]]")
    models = given or known[:2]
    for name in models:
        if name not in known:
            raise InputError(
                Message(
                    "{--columns}: {directory} has no model {name}; {advice}",
                    directory=directory,
                    name=name,
                    advice=suggest(name, known),
                )
            )
    if models[0] != known[0]:
        raise InputError(
            Message(
                "{--columns} must begin with {first}, the high-fidelity model of {directory}",
                first=known[0],
                directory=directory,
            )
        )
    return models


def _chosen_output(directory: Path, known: Sequence[str], given: str | None) -> str:
    if given is None and len(known) > 1:
        raise InputError(
            Message(
                "{directory} has several outputs, so it needs {--of}; {advice}",
                directory=directory,
                advice=suggest("", known),
            )
        )
    output = given or known[0]
    if output not in known:
        raise InputError(
            Message(
                "{--of}: {directory} has no output {output}; {advice}",
                directory=directory,
                output=output,
                advice=suggest(output, known),
            )
        )
    return output
