"""What a campaign has learnt from its runs: how well its emulator predicts, and where its failures lie."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial.distance import cdist

from mlmf_hpc.analysis.failures_found import Aim, Explored
from mlmf_hpc.analysis.statistics import Statistics
from mlmf_hpc.arrays import Array
from mlmf_hpc.estimators.columns import EMULATOR
from mlmf_hpc.formatting import Table
from mlmf_hpc.report.drawing import Plot, label, panels
from mlmf_hpc.report.plots import chosen_outputs, selection_note
from mlmf_hpc.sampling.inputs import EVENT
from mlmf_hpc.sampling.mixture import clusters

# These keep the page small and legible.
MAX_PANELS, MAX_POINTS, MAX_INPUTS = 6, 1500, 4


def predicted_against_actual(statistics: Statistics) -> Iterator[Plot]:
    study = statistics.study
    if not study.has_emulator:
        return
    aim = Aim(study)
    main = study.estimator.differences[0].plus
    count = min(statistics.lengths[main], MAX_POINTS)
    ran = ~np.isnan(study.runs.values(main, 0, count)[:, 0])
    actual, predicted = (aim.values(column, count)[ran] for column in (main, main._replace(model=EMULATOR)))
    owners = np.unique(aim.owners)
    chosen = owners[chosen_outputs(len(owners), MAX_PANELS)]
    figure, axes = panels(len(chosen))
    for ax, position in zip(axes, chosen, strict=True):
        x, y = (values[:, aim.owners == position].ravel() for values in (actual, predicted))
        shown = slice(None, None, len(x) // MAX_POINTS + 1)
        output = study.campaign.outputs[position]
        ax.axline((x[0], x[0]), slope=1, color="grey", linestyle=":")
        ax.plot(x[shown], y[shown], ".", alpha=0.6)
        ax.set(xlabel="High-fidelity model", ylabel="Emulator", title=label(output.name, output.units))
    caption = (
        f"On {ran.sum():,} runs that the emulator was not trained on. The nearer to the line, the greater the saving. "
        "Points off the line widen the interval and do not bias it."
    )
    caption += " A field shows some of its cells." * bool(study.is_field[chosen].any())
    yield Plot("emulator", "Predicted against actual", caption + selection_note(len(owners), MAX_PANELS), figure)


def failures(statistics: Statistics) -> Iterator[str | Table | Plot]:
    study = statistics.study
    stage = statistics.study.shape.stage or {}
    if "proposal" not in stage:
        return
    aim = Aim(study)
    sampler = study.runs.sampler
    pair = study.estimator.differences[0].plus.fidelity
    runs = Explored(study, aim, statistics.lengths, pair, stage["proposal"]["ranking"])
    fails = (runs.values > runs.at_the_target).any(axis=1)
    if not fails.any():
        return
    inputs = np.concatenate([sampler.draw(column.stream, 0, length) for column, length in runs.columns.items()])
    likeliest = np.flatnonzero(fails)[_nearest_of_each_way(runs.scores[fails], runs.chances[fails])]
    # The inputs whose failing values lie furthest from their usual ones, on either side.
    usual = np.average(inputs, axis=0, weights=runs.chances)
    weights = runs.chances[fails]
    spread = np.average((inputs - usual) ** 2, axis=0, weights=runs.chances)
    varying = np.flatnonzero(np.ptp(inputs, axis=0))
    apart = np.average((inputs[fails] - usual) ** 2, axis=0, weights=weights)[varying] / spread[varying]
    first, *others = order = varying[np.argsort(-apart, kind="stable")]
    figure, axes = panels(max(len(others[: MAX_INPUTS - 1]), 1))
    shown = np.arange(len(inputs)) % (len(inputs) // MAX_POINTS + 1) == 0
    for ax, other in zip(axes, others or [None], strict=False):
        x = inputs[:, first]
        y = runs.values[:, 0] if other is None else inputs[:, other]
        ax.plot(x[shown & ~fails], y[shown & ~fails], ".", color="silver", label="Holds")
        ax.plot(x[shown & fails], y[shown & fails], ".", color="C1", label="Fails")
        ax.plot(x[likeliest], y[likeliest], "k*", markersize=11, label="Most likely of its kind")
        name = statistics.names[aim.owners[0]] if other is None else sampler.names[other]
        ax.set(xlabel=label(sampler.names[first]), ylabel=label(name))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    caption = (
        "High-fidelity runs, by the inputs that matter most. A run fails if any output exceeds the target's threshold "
        "or return level. The runs were aimed at failures, so their density is not a probability."
    )
    yield Plot("failures", "Where the failures lie", caption, figure)
    yield "For each way of failing, the most likely event that was run. The inputs that matter most come first."
    events = [sampler.named(sample) for sample in inputs[likeliest]]
    for event in events if study.campaign.events else ():
        event[EVENT] = study.campaign.events[int(event[EVENT])].name
    rows = [[name, *(_shown(event[name]) for event in events)] for name in np.array(sampler.names)[order].tolist()]
    yield Table(["Input", *(f"Way {number + 1}" for number in range(len(events)))], rows)


def _nearest_of_each_way(scores: Array, chances: Array) -> list[int]:
    """The failures nearest to an ordinary event, one for each cluster, with the likeliest cluster first."""
    centres, shares = clusters(scores, chances)
    ways = cdist(scores, centres).argmin(axis=1)
    distances = np.linalg.norm(scores, axis=1)
    return [int(np.where(ways == way, distances, np.inf).argmin()) for way in np.argsort(-shares) if way in ways]


def _shown(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:.4g}"
