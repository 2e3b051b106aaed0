"""A user's folder with a campaign file and models, and the command run in it."""

import json
import os
import subprocess
import sys
import textwrap
import time
from contextlib import suppress

import psutil

import mlmf_hpc
from mlmf_hpc.store.directory import Directory
from mlmf_hpc.store.ledger import Ledger
from tests.support import forking

CAMPAIGN = """\
name = "study"
seed = 7
levels = [0, 1]
outputs = ["y", "z"]

[target]
epsilon = 0.02

[inputs.x]
distribution = "uniform"
lower = 0
upper = 1

[[models]]
name = "high"
python = "model.py:high"
cost = [1, 4]

[[models]]
name = "low"
python = "model.py:low"
cost = [0.05, 0.2]
"""

MODEL = """\
import math, os, signal, time
from pathlib import Path

def high(inputs, level):
    x = inputs["x"]
    {high}
    return {{"y": math.exp(x) + 0.3**level * math.sin(5 * x), "z": x * x}}

def low(inputs, level):
    x = inputs["x"]
    {low}
    return 1 + x + 0.3**level * math.sin(4 * x), x
"""


# A prologue. The first driver gets 45 s, of which a busy machine takes 20 to start. Its successor gets the site's.
SHORT_FIRST_JOB = ["if mkdir first-job 2>/dev/null; then export MLMF_JOB_SECONDS=45; fi"]


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return value


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


class Project:
    def __init__(self, folder):
        self.folder = folder
        self.file = folder / "campaign.toml"
        self.directory = folder / "study.mlmf"
        self.environment = {}
        self._started = []
        self.write("campaign.toml", CAMPAIGN)
        self.models()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        for process in self._started:
            process.kill()
            process.wait()

    def write(self, name, text):
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(textwrap.dedent(text))
        if text.lstrip().startswith("#!"):
            path.write_text(textwrap.dedent(text).lstrip())
            path.chmod(0o755)
        return path

    def models(self, high="pass", low="pass"):
        """Rewrite the models, each with a line of its own before it returns."""
        self.write("model.py", MODEL.format(high=high, low=low))

    def site(self, scheduler, **keys):
        keys = {"cores": 1, "memory": "500MB", "walltime": "00:10:00", "max_jobs": 2, "interface": "lo"} | keys
        lines = (f"{key.replace('driver_', 'driver.')} = {json.dumps(value)}\n" for key, value in keys.items())
        return self.write("site.toml", f'scheduler = "{scheduler}"\n' + "".join(lines))

    def slow_down(self, seconds=0.2):
        """Runs of the first model take this long, until `speed_up`."""
        self.models(high=f"time.sleep({seconds} * Path('slow').exists())")
        (self.folder / "slow").touch()

    def speed_up(self):
        (self.folder / "slow").unlink()

    def stderr(self):
        return (self.folder / "stderr").read_text()

    def agrees_with_serial(self):
        """Whether the directory has the estimate and the runs of an undisturbed campaign."""
        found, wanted = mlmf_hpc.load_result(self.directory), self.run(self.folder / "serial.mlmf")
        assert found.status == "converged"
        assert [(run.model, run.level, run.count) for run in found.runs] == [
            (run.model, run.level, run.count) for run in wanted.runs
        ]
        return all(abs(found.outputs[name].mean - wanted.outputs[name].mean) < 1e-12 for name in wanted.outputs)

    def edit(self, old, new, name="campaign.toml"):
        text = (self.folder / name).read_text()
        assert old in text
        (self.folder / name).write_text(text.replace(old, new, 1))

    def run(self, directory=None, **options):
        options.setdefault("site", "serial")
        return mlmf_hpc.run(mlmf_hpc.Campaign.load(self.file), directory or self.directory, **options)

    def start(self, *arguments, **options):
        """The command, in the background, with its output in files."""
        with (self.folder / "stdout").open("w") as out, (self.folder / "stderr").open("w") as err:
            self._started.append(subprocess.Popen(**self._call(arguments), stdout=out, stderr=err, **options))
        return self._started[-1]

    def background(self, words):
        """Any program, which ends with the test."""
        self._started.append(subprocess.Popen(words, stdout=subprocess.PIPE))
        return self._started[-1]

    def mlmf(self, *arguments, code=0, **options):
        if options or self.environment:
            done = subprocess.run(**self._call(arguments), capture_output=True, text=True, **options)
        else:
            done = forking.run([*map(str, arguments)], self.folder, dict(os.environ))
        assert done.returncode == code, done.stderr
        assert "Traceback" not in done.stderr, done.stderr
        return done

    def json(self, *arguments, code=0):
        return json.loads(self.mlmf(*arguments, "--json", code=code).stdout)

    def _call(self, arguments):
        words = [sys.executable, "-P", "-m", "mlmf_hpc", *map(str, arguments)]
        return {"args": words, "cwd": self.folder, "env": os.environ | self.environment}

    def shards(self):
        return sorted(self.directory.glob("shards/*.h5"))

    def events(self, *kinds):
        return Ledger(Directory(self.directory)).all(*kinds)
