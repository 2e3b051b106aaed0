"""Every public name has a NumPy-style docstring that names its parameters, and whose examples run."""

import doctest
import inspect
import re
from contextlib import chdir
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray
from scipy import stats

import mlmf_hpc as mlmf
from tests.support.surface import public_objects

PUBLIC = public_objects()


def runup(height, slope, level):
    return slope * height * (1 + 0.1 / 4**level)


def depth(surge):
    return np.maximum(surge - np.arange(6).reshape(2, 3) / 5, 0)


def placed_depth(surge):
    return xarray.DataArray(depth(surge), {"y": [5, 15], "x": [5, 15, 25]})


def write_tables(rng):
    Path("curve.csv").write_text("depth,damage\n0,0\n2,1\n")
    Path("houses.csv").write_text("x,y,value\n5,5,100\n25,15,200\n")
    times = pd.date_range("1990", "2020", freq="D", inclusive="left")
    height = rng.gumbel(1.5, 0.6, len(times))
    waves = {"time": times, "height": height, "surge": 0.15 * height + rng.normal(0, 0.1, len(times))}
    pd.DataFrame(waves).to_csv("waves.csv", index=False, float_format="%.3f")
    low = rng.gumbel(1, 0.1, 300)
    pd.DataFrame({"low": pd.Series(low), "high": pd.Series(low[:60] + rng.normal(0, 0.03, 60))}).to_csv(
        "pairs.csv", index=False
    )


@pytest.fixture(scope="module")
def names(tmp_path_factory):
    """What the examples take as given; the manual's reference page lists the same."""
    with chdir(folder := tmp_path_factory.mktemp("docstrings")):
        write_tables(np.random.default_rng(0))
        inputs = {"height": stats.weibull_min(2), "slope": 1.5}
        campaign = mlmf.Campaign(inputs=inputs, models=[runup], levels=range(3), outputs=["runup"], epsilon=0.1)
        loss = {"name": "loss", "of": "depth", "total": "damage", "curve": "curve.csv", "exposure": "houses.csv"}
        outputs = [{"name": "depth", "field": True}, loss]
        flood = mlmf.Campaign(inputs={"surge": stats.uniform(0, 2)}, models=placed_depth, outputs=outputs, samples=64)
        models = [lambda x, e: x + 0.3 * e, lambda x: x]
        roll = mlmf.Campaign(
            inputs={"x": stats.gumbel_r(), "e": stats.norm()},
            models=[{"python": model, "by_name": True, "cost": [10.0**-n]} for n, model in enumerate(models)],
            outputs="roll",
            epsilon=0.07,
        )
        mlmf.run(roll, "roll.mlmf", site="serial")
        given = {"mlmf": mlmf, "stats": stats, "pandas": pd, "campaign": campaign}
        given["result"], given["study"] = mlmf.run(campaign, "study.mlmf", site="serial"), mlmf.open("study.mlmf")
        given["flood"], given["record"] = mlmf.run(flood, "flood.mlmf", site="serial"), mlmf.read_record("waves.csv")
        storms = {name: values[::37] for name, values in given["record"].columns.items()}
        given["joint"] = mlmf.JointModel.fit(storms, 10, tail=0.8)
    return folder, given


@pytest.mark.slow
def test_every_example_runs_and_gives_what_it_shows(names):
    folder, given = names
    runner, failures = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS), []
    with chdir(folder):
        for name, thing in PUBLIC.items():
            examples = doctest.DocTestParser().get_doctest(thing.__doc__, dict(given), name, None, 0)
            assert examples.examples, name
            runner.run(examples, out=failures.append)
    assert not failures, "".join(failures)


@pytest.mark.parametrize("name", [n for n, thing in PUBLIC.items() if inspect.isroutine(thing) or n == "Campaign"])
def test_every_parameter_is_described(name):
    function = PUBLIC[name].__init__ if name == "Campaign" else PUBLIC[name]
    _, _, section = inspect.getdoc(PUBLIC[name]).partition("Parameters\n----------\n")
    heads = [line.partition(":")[0] for line in section.split("\n\n")[0].splitlines() if not line.startswith(" ")]
    assert {*re.findall(r"\w+", " ".join(heads))} == inspect.signature(function).parameters.keys() - {"self"}
