"""The cost of running a program, beside xargs."""

import subprocess
import time

import pytest

pytestmark = pytest.mark.benchmark

RUNS = 30_000


def test_a_trivial_command_takes_at_most_one_and_a_half_times_as_long_as_under_xargs(project):
    solver = project.write("solver", """#!/bin/sh\necho '{"y": 1}' > "${1:-outputs.json}"\n""")
    model = 'name = "m"\ncommand = ["./solver"]'
    project.write("campaign.toml", f'outputs = ["y"]\ntarget.samples = {RUNS}\n[[models]]\n{model}')
    (project.folder / "xargs").mkdir()
    began = time.perf_counter()
    subprocess.run(
        ["xargs", "-P2", "-n1", solver],
        input="\n".join(map(str, range(RUNS))),
        text=True,
        cwd=project.folder / "xargs",
        check=True,
    )
    between = time.perf_counter()
    assert project.json("run", "campaign.toml", "--workers", 2)["runs"][0]["count"] == RUNS
    baseline, ours = between - began, time.perf_counter() - between
    print(f"\nxargs {RUNS / baseline:.0f} runs/s, mlmf {RUNS / ours:.0f} runs/s: {ours / baseline:.2f} times as long")
    assert ours <= 1.5 * baseline
