"""The dyke study at the size of Lutringer et al."""

import resource
import subprocess
import sys
import time

import pytest

from mlmf_hpc import examples, load_result
from tests.support.projects import Project

pytestmark = pytest.mark.benchmark


def test_the_indices_of_16384_base_samples_take_under_three_minutes_of_two_cores(tmp_path):
    with Project(tmp_path) as project:
        project.folder = tmp_path / "dyke"
        examples.copy("dyke", project.folder)
        start, before = time.monotonic(), resource.getrusage(resource.RUSAGE_CHILDREN)
        result = project.json("sensitivity", "campaign.toml", "--samples", 16384, "--workers", 2)
        wall, after = time.monotonic() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
    processor = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    print(f"\n{wall:.0f} s of wall time, {processor:.0f} s of processor time; core-seconds {result['core_seconds']}")
    for name, output in result["outputs"].items():
        print(f"{name}: first-order, total and its interval")
        for parameter, total in sorted(output["total"].items(), key=lambda item: -item[1]["value"]):
            first, (low, high) = output["first_order"][parameter]["value"], total["ci95"]
            print(f"  {parameter:18} {first:6.3f} {total['value']:6.3f} ({low:.3f} to {high:.3f})")
    print(*result["warnings"], sep="\n")

    assert sum(run["count"] for run in result["runs"]) == 16384 * (13 + 2)
    # Other programs on the machine stretch the wall time, but not this.
    assert processor < 2 * 180
    logarithm = result["outputs"]["log10_return_period"]
    first, total = (logarithm[kind].values() for kind in ("first_order", "total"))
    assert sum(index["value"] for index in first) < 1 < sum(index["value"] for index in total)
    assert max(index["ci95"][1] - index["ci95"][0] for index in [*first, *total]) < 0.04


def test_the_study_script_describes_the_runs_of_the_campaign(tmp_path):
    examples.copy("dyke", tmp_path)
    printed = subprocess.check_output([sys.executable, tmp_path / "dyke_study.py"], text=True)
    print("\n" + printed)
    rows = {line[:15].strip(): line[15:] for line in printed.splitlines()}
    found = load_result(tmp_path / "dyke.mlmf", quantiles=[0.5]).outputs["return_period"]
    assert [float(rows["Mean"]), float(rows["Median"])] == pytest.approx([found.mean, found.quantiles[0].value], 0.01)
