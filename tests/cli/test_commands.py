import os
import pty
import re
import subprocess
import sys
from contextlib import suppress

import pytest

WAVE_MEANS = {"x1000": 2.057493, "x1500": 1.877529, "x2000": 1.670985, "x2500": 1.423090}
WAVE_BIAS = 3e-4  # at level 7, by quadrature


@pytest.mark.slow
def test_the_wave_example_meets_its_target_at_the_exact_means(project):
    assert "wave" in project.mlmf("init").stdout
    project.mlmf("init", "wave")
    assert "already has" in project.mlmf("init", "wave", code=2).stderr
    result = project.json("run", "wave/campaign.toml")
    for name, exact in WAVE_MEANS.items():
        output = result["outputs"][name]
        assert output["standard_error"] ** 2 <= 1e-3**2 / 2
        assert abs(output["mean"] - exact) < 4 * output["standard_error"] + WAVE_BIAS
    assert project.json("result", "wave.mlmf") == result


def test_json_is_one_document_with_the_promised_keys_whatever_a_model_prints(project):
    project.models(low="print('chatter'); os.write(1, b'more')")
    result = project.json("run", "campaign.toml", "--site", "serial")
    assert result.keys() >= {"status", "estimator", "rounds", "outputs", "runs", "core_seconds", "warnings"}
    assert result["outputs"]["y"].keys() >= {"mean", "standard_error", "ci95", "epsilon"}
    assert result["runs"][0].keys() == {"model", "level", "count", "failed", "core_seconds"}
    assert 0 < result["core_seconds"]["models"] <= result["core_seconds"]["allocated"]


def test_check_runs_each_model_once_and_stores_nothing(project):
    check = project.json("check", "campaign.toml")
    assert check["models"][1]["outputs"]["z"] == check["inputs"]["x"]
    project.models(low="import no_such_library")
    assert "No module named 'no_such_library'" in project.mlmf("check", "campaign.toml", code=1).stderr
    assert not project.directory.exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "missing.toml"], "no such file"),
        (["run", "campaign.toml", "--epsilon", "-1"], "epsilon must be above 0"),
        (["run", "campaign.toml", "--site", "locl"], "did you mean local?"),
        (["result", "campaign.toml"], "not a campaign directory"),
        (["init", "wav"], "did you mean wave?"),
    ],
)
def test_a_mistake_exits_2_and_starts_nothing(project, arguments, message):
    assert message in project.mlmf(*arguments, code=2).stderr
    assert not project.directory.exists()


def test_a_terminal_gets_a_live_table_in_which_names_stay_text(project):
    project.edit('name = "low"', 'name = "[bold]low"')
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "mlmf_hpc", "run", "campaign.toml", "--site", "serial"]
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100"}
    with subprocess.Popen(command, cwd=project.folder, stdout=theirs, stderr=theirs, env=environment):
        os.close(theirs)
        screen = b""
        with suppress(OSError):
            while chunk := os.read(ours, 4096):
                screen += chunk
    for words in ("running, round 2", "× target", "Ordered", "[bold]low", "left", "converged"):
        assert words in screen.decode()


def test_help_imports_nothing_heavy():
    code = "import sys, mlmf_hpc.cli; print(*{'numpy', 'dask', 'pydantic', 'rich'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


@pytest.mark.cluster
def test_resume_remembers_the_number_of_workers(project):
    project.mlmf("run", "campaign.toml", "--workers", 1, "--epsilon", 0.2)
    said = project.mlmf("resume", "study.mlmf", "--epsilon", 0.02).stderr
    assert set(re.findall(r"(\d+) cores?\b", said)) == {"1"}


def test_an_error_in_a_restartable_model_names_the_users_line(project):
    project.write("model.py", "def high(inputs, level, workdir, restart):\n    raise KeyError('TAG')\nlow = high")
    project.edit("cost = [1, 4]", "restartable = true")
    project.edit("cost = [0.05, 0.2]", "restartable = true")
    assert "model.py, line 2" in project.mlmf("check", "campaign.toml", code=1).stderr
