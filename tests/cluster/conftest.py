import os
import subprocess
from pathlib import Path

import pytest

from tests.cluster import standin
from tests.support.projects import wait_until

TESTBEDS = {
    "slurm": Path(os.environ.get("SLURM_TESTBED_DIR", "/var/tmp/slurm-testbed")),
    "sge": Path(os.environ.get("SGE_TESTBED_DIR", "/var/tmp/sge-testbed")),
}


@pytest.fixture
def server(tmp_path, monkeypatch):
    """The stand-in for PBS and LSF."""
    monkeypatch.setenv("PATH", f"{standin.install(tmp_path / 'server')}:{os.environ['PATH']}")
    made = standin.Server(tmp_path / "server")
    yield made
    wait_until(lambda: made.qdel(*made.live()) or not made.live())


@pytest.fixture
def testbed(monkeypatch):
    """`testbed("slurm")` points this test at a real scheduler, and fails if that is not running."""

    def use(name):
        script = Path(__file__).parent / f"{name}.sh"
        assert (TESTBEDS[name] / "env").exists(), f"start the scheduler with: bash {script} up"
        listing = subprocess.check_output(["bash", "-c", '. "$0" && env -0', TESTBEDS[name] / "env"], text=True)
        for key, _, value in (entry.partition("=") for entry in listing.split("\0")):
            if key == "PATH" or key.startswith(("SLURM_", "SGE_")):
                monkeypatch.setenv(key, value)

    return use
