"""The families of problems on which any change to the statistics is judged.

A family is a function of a draw's number. It gives a campaign, what to ask of it, and the exact answers. Constants are
set on the even draws, and figures are reported on the odd ones.
"""

import functools
import os
import runpy
import tempfile
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from scipy import stats

import mlmf_hpc
from mlmf_hpc import Campaign
from mlmf_hpc.analysis.request import Request
from tests.known import beach, coast, delta, generator, literature, problems, rare
from tests.known.problems import NORMAL
from tests.support.simulation import maps, statistics

BEST = {"estimator": "auto", "sampler": "sobol"}
EMULATOR = {"emulator": True}
PROPOSAL = {"proposal": "auto"}
PROBABILITIES = [0.5, 0.9, 0.99]
DEPTHS = [0.1, 0.5]
DELTA_PERIODS = [100, 1000, 10_000]


class Problem(NamedTuple):
    campaign: Campaign
    request: Request
    truths: dict  # by the name of a map's layer, each with an entry for every value that is asked for
    on_the_real_store: bool = False


class Outcome(NamedTuple):
    cost: float
    held: dict  # by statistic, the share of the intervals that were given and hold the truth; NaN if none was given
    width: dict  # by statistic, the intervals' median width


def of_values(campaign, values):
    """`values` stand for the exact distribution."""
    levels = np.quantile(values, PROBABILITIES, axis=0, method="inverted_cdf")
    thresholds = DEPTHS if campaign.fields else [float(levels[1])]
    truths = {
        "mean": values.mean(axis=0, dtype=float),
        "standard_deviation": values.std(axis=0, dtype=float),
        "quantile": levels,
        "exceedance": np.array([(values > threshold).mean(axis=0) for threshold in thresholds]),
    }
    return Problem(campaign, Request(PROBABILITIES, thresholds), truths)


def generated(family, method, number):
    position = generator.FAMILIES.index(family) + number // 2 * len(generator.FAMILIES)
    drawn = generator.draw(2 * position + number % 2)
    campaign = drawn.campaign(method=method)
    if drawn.exceed is not None:
        return Problem(campaign, Request(), {"exceedance": [drawn.truth]})
    # The search for a quantile ends just beside a dry bed's 0.
    levels = np.round([drawn.quantile(probability) for probability in PROBABILITIES], 6)
    threshold = float(levels[1:].mean())
    truths = {
        "mean": drawn.truth,
        "standard_deviation": drawn.moments[1] ** 0.5,
        "quantile": levels,
        "exceedance": [drawn.chance_above(threshold)],
    }
    return Problem(campaign, Request(PROBABILITIES, [threshold]), truths)


def any_generated(method, number):
    families = generator.FAMILIES
    turn, position = divmod(number // 2, len(families))
    return generated(families[position], method, 2 * turn + number % 2)


def reference():
    return Path(os.environ["MLMF_REFERENCE_DATA"])


def piave(what, number):
    is_area = what == "area"
    tables, seconds = coast.flooded_area(reference()) if is_area else coast.seldom_wet_cell(reference(), number)
    return of_values(coast.lookup(tables, seconds, [300, 1000, 3000][number % 3]), tables[-1])


def piave_map(target, number):
    """On 200 of the cells that flood in some event."""
    depths, seconds = coast.coast(reference())
    cells = np.random.default_rng(number).choice(np.flatnonzero(depths[-1].any(axis=0)), 200, replace=False)
    tables = [depth[:, cells].astype(np.float32) for depth in depths]
    campaign = coast.lookup(tables, seconds, 1).replace(outputs=[{"name": "y", "field": True}], target=target)
    return of_values(campaign, tables[-1])


def beach_truths(cells=slice(None)):
    mean, deviation = beach.moments()
    return {
        "mean": mean[cells],
        "standard_deviation": deviation[cells],
        "quantile": np.array([beach.quantile(probability)[cells] for probability in PROBABILITIES]),
        "exceedance": np.array([beach.exceedance(depth)[cells] for depth in DEPTHS]),
    }


def beach_map(epsilon, target, method, number):
    return Problem(beach.campaign(epsilon, target=target, **method), Request(PROBABILITIES, DEPTHS), beach_truths())


def emulated_beach(number):
    campaign = beach.campaign(0.02, slice(40), emulator=True)
    return Problem(
        campaign.replace(models=campaign.models[:1]), Request(PROBABILITIES, DEPTHS), beach_truths(slice(40))
    )


def beach_return_level(period, method, number):
    campaign = beach.campaign(0.15, slice(40), target={"return_period": period}).replace(method=method)
    return Problem(campaign, Request(return_periods=[period]), {"return_level": [beach.quantile(1 - 1 / period)[:40]]})


def map_and_gauge(model, inputs, level):
    depths = model(inputs, level)
    return {"depth": depths, "y": depths[:, 28]}


def beach_with_a_gauge(number):
    campaign = beach.campaign(0.06)
    models = [
        dict(spec) | {"python": functools.partial(map_and_gauge, function)}
        for spec, function in zip(campaign.models, (beach.high, beach.low), strict=True)
    ]
    campaign = campaign.replace(outputs=["y", *campaign.outputs], models=models)
    return Problem(campaign, Request(PROBABILITIES, DEPTHS), beach_truths(), on_the_real_store=True)


def of_normal_inputs(function, width, **keys):
    model = {"name": "m", "python": function, "vectorized": True, "cost": [3600]}
    return Campaign(outputs=["y"], inputs={f"x{i}": NORMAL for i in range(width)}, models=[model], **keys)


@functools.cache
def normal_scores(width):
    return stats.qmc.MultivariateNormalQMC(np.zeros(width), seed=0).random(2**18)


def on_many_points(campaign, **exact):
    inputs = dict(zip(campaign.inputs, normal_scores(len(campaign.inputs)).T, strict=True))
    problem = of_values(campaign, campaign.models[0].python(inputs, 0))
    return problem._replace(truths=problem.truths | exact)


def waves(number):
    """These have tails that no emulator can extrapolate to."""
    rng = np.random.default_rng(number)
    width = rng.integers(1, 5)
    frequencies = rng.normal(size=(width, 3)) / np.sqrt(width)
    phases = rng.uniform(0, 2 * np.pi, 3)

    def model(inputs, level):
        return np.cos(np.column_stack(list(inputs.values())) @ frequencies + phases).sum(axis=1)

    campaign = of_normal_inputs(model, width, target={"epsilon": 0.02}, method=BEST | EMULATOR)
    return on_many_points(campaign, mean=np.cos(phases) @ np.exp(-(frequencies**2).sum(axis=0) / 2))


def dyke(number):
    """One to three of the inputs top it, in 0.6 to 7% of storms."""
    rng = np.random.default_rng(number)
    width = rng.integers(2, 7)
    crest = rng.uniform(1.5, 2.5)
    power = rng.choice([0, 1, 1.5])
    frequencies, load = rng.normal(size=(2, width)) / np.sqrt(width)
    load[rng.integers(1, 4) :] = 0

    def model(inputs, level):
        x = np.column_stack(list(inputs.values()))
        over = x @ load / np.linalg.norm(load) - crest
        return np.sin(x @ frequencies) + 6 * (over > 0) * np.abs(over) ** power

    campaign = of_normal_inputs(model, width, target={"epsilon": 0.03}, method=EMULATOR)
    return on_many_points(campaign, mean=6 * stats.norm.expect(lambda z: (z - crest) ** power, lb=crest))


def damage(number):
    """A heavy tail: a power of a depth that is often 0."""
    rng = np.random.default_rng(number)
    slopes = rng.uniform(0.1, 0.3, rng.integers(2, 5))
    power = rng.uniform(1.5, 3)

    def model(inputs, level):
        return np.maximum(np.exp(np.column_stack(list(inputs.values())) @ slopes) - 0.8, 0) ** power

    return on_many_points(of_normal_inputs(model, len(slopes), target={"epsilon": 0.01}, method=BEST | EMULATOR))


@functools.cache
def piave_catalogue(what, epsilon):
    folder = tempfile.TemporaryDirectory()
    campaign, table = coast.as_catalogue(reference(), Path(folder.name), what, epsilon, (3,), method=EMULATOR)
    return campaign, table, folder


def emulated_piave(number):
    campaign, table, _ = piave_catalogue("volume", 0.1)
    return of_values(campaign, table)


def emulated_piave_map(number):
    """On 100 of the cells that flood in some event."""
    campaign, table, _ = piave_catalogue("depth", 0.02)
    cells = np.random.default_rng(number).choice(np.flatnonzero(table.any(axis=0)), 100, replace=False)
    [whole] = campaign.models
    model = dict(whole) | {"python": lambda inputs, level: whole.python(inputs, level)[:, cells]}
    return of_values(campaign.replace(models=[model]), table[:, cells])


@functools.cache
def delta_and_its_levels():
    water = runpy.run_path(str(delta.FILE.with_name("delta_water.py")))
    intact = delta.IntactDelta(SimpleNamespace(**water), np.flatnonzero(np.tile(water["KM"] % 42 == 0, 3)))
    return intact, np.array([intact.exact(period) for period in DELTA_PERIODS])


def delta_gauge(number):
    intact, levels = delta_and_its_levels()
    place = number // 2 % len(intact.places)
    campaign = intact.campaign(delta.STRATEGIES[6])
    model = dict(campaign.models[0]) | {"python": lambda inputs, level: intact.levels(inputs)[place]}
    campaign = campaign.replace(outputs=["y"], models=[model])
    return Problem(campaign, Request(return_periods=DELTA_PERIODS), {"return_level": levels[:, place]})


def park(number):
    settings, truth = literature.few_expensive(0.01)
    return Problem(Campaign(**settings, method=EMULATOR), Request(), {"mean": truth})


def polynomial(number):
    campaign, mean = problems.polynomial(0.002, estimator="mlblue")
    return Problem(campaign, Request(), {"mean": mean})


def rare_event(cheap, number):
    campaign, truth = rare.draw(number, cheap)
    return Problem(campaign, Request(), {"exceedance": [truth]})


def given_proposal(number):
    campaign, truth = problems.rare(0.1)
    truths = {"exceedance": [truth], "return_level": [problems.RARE_THRESHOLD]}
    return Problem(campaign, Request(return_periods=[1 / truth]), truths)


def return_level(period, method, number):
    campaign = problems.skewed().campaign
    target = {"return_period": period, "epsilon": 0.08, "relative": True}
    level = problems.SKEWED_DISTRIBUTION.isf(1 / period)
    campaign = campaign.replace(target=target, method=method)
    return Problem(campaign, Request(return_periods=[period]), {"return_level": [level]})


FAMILIES = {
    **{family: functools.partial(generated, family, {}) for family in generator.FAMILIES},
    **{f"{family}, best": functools.partial(generated, family, BEST) for family in generator.FAMILIES},
    "floods, mc": functools.partial(any_generated, {"estimator": "mc"}),
    "floods, mfmc": functools.partial(any_generated, {"estimator": "mfmc"}),
    "floods, mlblue": functools.partial(any_generated, {"estimator": "mlblue"}),
    "polynomial, mlblue": polynomial,
    "Piave area": functools.partial(piave, "area"),
    "Piave cell": functools.partial(piave, "cell"),
    "map of Piave": functools.partial(piave_map, {"epsilon": 0.03}),
    "map of Piave, chance": functools.partial(piave_map, {"epsilon": 0.05, "exceed": 0.1}),
    "map of beach": functools.partial(beach_map, 0.05, None, {}),
    "map of beach, best": functools.partial(beach_map, 0.05, None, BEST),
    "map of beach, chance": functools.partial(beach_map, 0.03, {"exceed": 0.1}, {}),
    "map of beach, emulator": emulated_beach,
    "map of beach, 20 years": functools.partial(beach_return_level, 20, {}),
    "map of beach, proposal": functools.partial(beach_return_level, 10_000, PROPOSAL),
    "map and gauge, stored": beach_with_a_gauge,
    "emulator, waves": waves,
    "emulator, dykes": dyke,
    "emulator, damage": damage,
    "emulator, Park": park,
    "emulator, Piave": emulated_piave,
    "map of Piave, emulator": emulated_piave_map,
    "proposal, biased": functools.partial(rare_event, "biased"),
    "proposal, blind": functools.partial(rare_event, "blind"),
    "proposal, absent": functools.partial(rare_event, "absent"),
    "proposal, given": given_proposal,
    "proposal, delta": delta_gauge,
    "return level": functools.partial(return_level, 20, {}),
    "return level, proposal": functools.partial(return_level, 10_000, PROPOSAL),
}


def intervals_of_number(output):
    """By statistic, as (ends, values asked for)."""
    entries = {
        "mean": [output],
        "standard_deviation": [output.standard_deviation],
        "quantile": output.quantiles,
        "exceedance": output.exceedance,
        "return_level": output.return_levels,
    }
    return {
        name: np.array([(entry and entry.ci95) or (np.nan, np.nan) for entry in listed]).T
        for name, listed in entries.items()
        if listed
    }


def intervals_of_map(layers):
    names = [name.removesuffix("_low") for name in layers if name.endswith("_low")]
    return {name: np.array([layers[f"{name}_low"], layers[f"{name}_high"]]) for name in names}


def judged(cost, intervals, truths):
    outcome = Outcome(cost, {}, {})
    for name, truth in truths.items():
        low, high = intervals[name]
        slack = 1e-6 * np.abs(truth)  # Fields are stored in single precision.
        is_given = np.isfinite(low + high)
        holds = (low <= truth + slack) & (truth - slack <= high)
        outcome.held[name] = float(holds[is_given].mean()) if is_given.any() else np.nan
        outcome.width[name] = float((high - low)[is_given].mean()) if is_given.any() else np.nan
    return outcome


def on_the_real_store(campaign, request, truths):
    asked = {"quantiles": request.quantiles, "exceed": request.exceed}
    with tempfile.TemporaryDirectory() as folder:
        directory = Path(folder, "study")
        mlmf_hpc.run(campaign, directory, site="serial")
        result = mlmf_hpc.load_result(directory, **asked)
        dataset = result.to_xarray()
    cost = sum(run.count * campaign.model(run.model).cost[run.level] for run in result.runs)
    layers = {name.removeprefix("depth_"): dataset[name].values for name in dataset if name.startswith("depth_")}
    outcome = judged(cost, intervals_of_map(layers), truths)
    of_gauge = judged(cost, intervals_of_number(result["y"]), {name: truth[..., 28] for name, truth in truths.items()})
    outcome.held.update({f"gauge {name}": share for name, share in of_gauge.held.items()})
    outcome.width.update({f"gauge {name}": width for name, width in of_gauge.width.items()})
    return outcome


def trial(family, number, **options):
    campaign, request, truths, is_stored = FAMILIES[family](number)
    campaign = campaign.replace(seed=number)
    if is_stored:
        return on_the_real_store(campaign, request, truths)
    if campaign.fields:
        layers, study = maps(campaign, request, **options)
        return judged(study.runs.allocated(), intervals_of_map(layers), truths)
    results = statistics(campaign, **options)
    return judged(results.study.runs.allocated(), intervals_of_number(results.outputs(request)["y"]), truths)
