"""Coverage of maps, and the time and memory that they take."""

import subprocess
import sys
import time

import h5py
import numpy as np
import psutil
import pytest

import mlmf_hpc
from mlmf_hpc.analysis.request import Request
from tests.known import beach, coast
from tests.support.seeds import each_seed
from tests.support.shortfalls import known_shortfall
from tests.support.simulation import maps

pytestmark = pytest.mark.benchmark

ASKED = Request(quantiles=[0.5, 0.9], exceed=[0.1, 0.5])
METHODS = {"default": {}, "auto and sobol": {"estimator": "auto", "sampler": "sobol"}}


def coverage(label, campaign, truths, seeds, cells=slice(None)):
    def hits(seed):
        layers, study = maps(campaign.replace(seed=seed), ASKED)
        assert beach.in_bounds_and_order(layers)
        shares = [beach.holds(layers, name, truth)[..., cells].mean() for name, truth in truths.items()]
        return [*shares, study.runs.allocated()]

    *shares, cost = np.mean(each_seed(hits, seeds), axis=0)
    print(
        f"\n{label}:", *(f"{name} {share:.1%}," for name, share in zip(truths, shares, strict=True)), f"cost {cost:.0f}"
    )
    return shares


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("target", [{"epsilon": 0.02}, {"epsilon": 0.05, "exceed": 0.1}], ids=["mean", "chance"])
def test_the_cells_of_a_real_coast(reference, target, method):
    """Only cells that flood in some event count, since the others could not miss."""
    campaign, table = coast.depth_map(reference, target, method=METHODS[method])
    truths = {
        "mean": table.mean(axis=0, dtype=float),
        "exceedance": np.array([(table > np.float32(depth)).mean(axis=0) for depth in ASKED.exceed]),
        "standard_deviation": table.std(axis=0, dtype=float),
        "quantile": np.quantile(table, ASKED.quantiles, axis=0),
    }
    assert min(coverage(f"Piave, {target}, {method}", campaign, truths, 50, table.any(axis=0))) >= 0.92


@pytest.mark.parametrize("method", [*METHODS.values(), {"estimator": "mlblue"}, {"estimator": "mc"}], ids=str)
def test_the_cells_of_a_beach_and_polder(method):
    truths = dict(zip(["mean", "standard_deviation"], beach.moments(), strict=True))
    truths["exceedance"] = np.array([beach.exceedance(depth) for depth in ASKED.exceed])
    truths["quantile"] = np.array([beach.quantile(p) for p in ASKED.quantiles])
    assert min(coverage(f"beach, {method}", beach.campaign(**method), truths, 200)) >= 0.92


LARGE = """
import functools
import numpy as np

@functools.cache
def bed():
    return np.add.outer(*(np.sin(np.arange(n) / 40) + np.arange(n) / n for n in ({rows}, 1000))).astype("f4")

def depth(inputs, level):
    return np.maximum(np.float32(1 + 0.5 * inputs["x"]) - bed(), 0)
"""


def measured(project, *arguments):
    """The seconds that a command takes, and the most memory that it or any of its processes holds."""
    began, peak, process = time.perf_counter(), 0, project.start(*arguments)
    while process.poll() is None:
        for own in [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]:
            try:
                with open(f"/proc/{own.pid}/status") as status:
                    peak = max([peak, *(1024 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))])
            except OSError:
                continue
        time.sleep(0.1)
    assert not process.returncode, project.stderr()
    return time.perf_counter() - began, peak


def large(project, rows, target="target.samples = 300"):
    project.write("model.py", LARGE.format(rows=rows))
    project.write(
        "campaign.toml",
        f"""
        name = "{rows}"
        outputs = [{{ name = "depth", field = true, lower = 0 }}]
        {target}
        inputs.x = {{ distribution = "normal", mean = 0, std = 1 }}
        models = [{{ name = "m", python = "model.py:depth" }}]
        """,
    )
    _, of_run = measured(project, "run", "campaign.toml")
    seconds, of_maps = measured(project, "maps", f"{rows}.mlmf", "maps.nc", "--exceed", "0.1")
    began = time.perf_counter()
    for shard in project.folder.glob(f"{rows}.mlmf/shards/*.h5"):
        with h5py.File(shard) as file:
            file["fields/0"][:]
    reading, peak = time.perf_counter() - began, max(of_run, of_maps)
    print(f"\n{rows * 1000:,} cells: maps {seconds:.1f} s, reading {reading:.1f} s, at most {peak / 1e6:.0f} MB")
    return seconds, reading, peak


def test_time_and_memory_of_a_million_cells_and_of_ten(project):
    (seconds, reading, peak), (longer, _, higher) = large(project, 1000), large(project, 10_000)
    assert peak < 1e9
    assert longer <= 12 * seconds
    assert higher <= 2e9
    known_shortfall(seconds / reading, target=5, bound=9, cause="each cell is searched for jumps as a number is")


def test_a_hazard_map_of_a_million_cells_needs_no_more_memory(project):
    target = 'method = "auto"\n        target = { return_period = 100, epsilon = 0.05 }'
    *_, peak = large(project, 1000, target)
    assert peak < 1e9


def test_a_field_is_ten_times_quicker_than_its_cells_as_outputs(reference, tmp_path):
    campaign, table = coast.depth_map(reference, {"epsilon": 0.02})
    seconds = {}
    for kind in "field", "outputs":
        if kind == "outputs":
            [model] = campaign.models
            apart = model.model_copy(update={"python": lambda inputs, level, f=model.python: list(f(inputs, level).T)})
            target = {"epsilon": 0.05}  # For the worst cell, which asks for about as many runs.
            campaign = campaign.replace(outputs=list(map(str, range(table.shape[1]))), models=[apart], target=target)
        runs = sum(run.count for run in mlmf_hpc.run(campaign, tmp_path / kind, site="serial").runs)
        words = ["maps", kind, "maps.nc"] if kind == "field" else ["result", kind, "--json"]
        began = time.perf_counter()
        asked = ["--exceed", "0.1,0.5", "--quantiles", "0.5,0.9"]
        subprocess.run(
            [sys.executable, "-m", "mlmf_hpc", *words, *asked], cwd=tmp_path, check=True, capture_output=True
        )
        seconds[kind] = time.perf_counter() - began
        print(f"\nPiave as {kind}, {runs} runs: {seconds[kind]:.1f} s")
    assert seconds["field"] <= seconds["outputs"] / 10
