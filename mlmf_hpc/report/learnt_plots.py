"""What a campaign has learnt from its runs: how well its emulator predicts, and where its failures lie."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from mlmf_hpc.analysis.statistics import Statistics
from mlmf_hpc.arrays import Array
from mlmf_hpc.estimators.columns import EMULATOR
from mlmf_hpc.formatting import Table
from mlmf_hpc.planning.learners.failures import Aim, Explored
from mlmf_hpc.report.drawing import Plot, label, panels
from mlmf_hpc.report.plots import chosen_outputs, selection_note
from mlmf_hpc.sampling.inputs import EVENT
from mlmf_hpc.sampling.mixture import clusters

# Outputs whose predictions are drawn: two rows of panels.
MAX_PANELS = 6
# Dots in a panel. More make a larger page, and mostly overlap.
MAX_POINTS = 1500
# Inputs by which failures are drawn: the first against each of the others, in one row of panels.
MAX_INPUTS = 4


class _Quantity(NamedTuple):
    """What one axis shows."""

    name: str
    values: Array  # by run


def predicted_against_actual(statistics: Statistics) -> Iterator[Plot]:
    study = statistics.study
    if not study.emulator:
        return
    aim = Aim(study)
    main = study.main
    count = min(statistics.lengths[main], MAX_POINTS)
    ran = ~np.isnan(study.runs.values(main, 0, count)[:, 0])
    actual = aim.values(main, count)[ran]
    predicted = aim.values(main._replace(model=EMULATOR), count)[ran]
    outputs = np.unique(aim.outputs)
    chosen = outputs[chosen_outputs(len(outputs), MAX_PANELS)]
    figure, axes = panels(len(chosen))
    for ax, position in zip(axes, chosen, strict=True):
        x = actual[:, aim.outputs == position].ravel()
        y = predicted[:, aim.outputs == position].ravel()
        shown = slice(None, None, len(x) // MAX_POINTS + 1)
        output = study.campaign.outputs[position]
        ax.axline((x[0], x[0]), slope=1, color="grey", linestyle=":")
        ax.plot(x[shown], y[shown], ".", alpha=0.6)
        ax.set(xlabel="High-fidelity model", ylabel="Emulator", title=label(output.name, output.units))
    caption = (
        f"On {ran.sum():,} runs that the emulator was not trained on. The nearer to the line, the greater the saving. "
        "Points off the line widen the interval and do not bias it."
    )
    if study.is_field[chosen].any():
        caption += " A field shows some of its cells."
    yield Plot("emulator", "Predicted against actual", caption + selection_note(len(outputs), MAX_PANELS), figure)


def failures(statistics: Statistics) -> Iterator[str | Table | Plot]:
    study = statistics.study
    stage = study.shape.stage
    if not stage or not stage.proposal or study.is_aimed:
        return
    aim = Aim(study)
    sampler = study.runs.sampler
    fidelity = study.main.fidelity
    runs = Explored(aim, statistics.lengths, fidelity, stage.proposal.ranking)
    if not runs.lengths:
        return
    fails = np.asarray((runs.values > runs.target_levels).any(axis=1))
    if not fails.any():
        return
    inputs = runs.inputs
    likeliest = np.flatnonzero(fails)[_nearest_of_each_way(runs.scores[fails], runs.chances[fails])]
    order = _by_importance(inputs, runs.chances, fails)
    quantities = [_Quantity(sampler.names[position], inputs[:, position]) for position in order[:MAX_INPUTS]]
    if len(quantities) == 1:
        quantities.append(_Quantity(str(statistics.names[aim.outputs[0]]), runs.values[:, 0]))
    yield _failures_plot(quantities, fails, likeliest)
    yield "For each way of failing, the most likely event that was run. The inputs that matter most come first."
    yield _events_table(statistics, inputs[likeliest], order)


def _by_importance(inputs: Array, weights: Array, fails: Array) -> Array:
    """The positions of the inputs that vary. First come those whose failing values lie furthest from their mean."""
    means = np.average(inputs, axis=0, weights=weights)
    squares = (inputs - means) ** 2
    variances = np.average(squares, axis=0, weights=weights)
    among_failures = np.average(squares[fails], axis=0, weights=weights[fails])
    varying = np.flatnonzero(np.ptp(inputs, axis=0))
    importance = among_failures[varying] / variances[varying]
    return varying[np.argsort(-importance, kind="stable")]


def _failures_plot(quantities: list[_Quantity], fails: Array, likeliest: Array) -> Plot:
    """A panel of the first quantity against each of the others."""
    x, *others = quantities
    figure, axes = panels(len(others))
    step = len(fails) // MAX_POINTS + 1
    shown = np.arange(len(fails)) % step == 0
    holding = shown & ~fails
    failing = shown & fails
    for ax, y in zip(axes, others, strict=True):
        ax.plot(x.values[holding], y.values[holding], ".", color="silver", label="Holds")
        ax.plot(x.values[failing], y.values[failing], ".", color="C1", label="Fails")
        ax.plot(x.values[likeliest], y.values[likeliest], "k*", markersize=11, label="Most likely of its kind")
        ax.set(xlabel=label(x.name), ylabel=label(y.name))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    caption = (
        "High-fidelity runs, by the inputs that matter most. A run fails if any output exceeds the target's threshold "
        "or return level. The runs were aimed at failures, so their density is not a probability."
    )
    return Plot("failures", "Where the failures lie", caption, figure)


def _events_table(statistics: Statistics, samples: Array, order: Array) -> Table:
    """A column for each sample, and a row for each input whose position is in `order`."""
    sampler = statistics.study.runs.sampler
    event_types = statistics.study.campaign.events
    events = [sampler.named(sample) for sample in samples]
    if event_types:
        for event in events:
            event[EVENT] = event_types[int(event[EVENT])].name
    rows = []
    for position in order:
        name = sampler.names[position]
        rows.append([name, *(_shown(event[name]) for event in events)])
    ways = [f"Way {number + 1}" for number in range(len(events))]
    return Table(["Input", *ways], rows)


def _nearest_of_each_way(scores: Array, chances: Array) -> list[int]:
    """The failures nearest to an ordinary event, one for each cluster, with the likeliest cluster first."""
    centres, shares = clusters(scores, chances)
    ways = cdist(scores, centres).argmin(axis=1)
    distances = np.linalg.norm(scores, axis=1)
    nearest = []
    for way in np.argsort(-shares):
        if way in ways:
            nearest.append(int(np.where(ways == way, distances, np.inf).argmin()))
    return nearest


def _shown(value: float | str) -> str:
    if isinstance(value, str):
        return value
    return f"{value:.4g}"
