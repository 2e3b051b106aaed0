import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

import mlmf_hpc.examples
from tests.support.projects import Project

settings.register_profile("quick", max_examples=40, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture
def reference():
    """The folder of other people's data, which is not part of this project."""
    if "MLMF_REFERENCE_DATA" not in os.environ:
        pytest.skip("MLMF_REFERENCE_DATA is not set")
    return Path(os.environ["MLMF_REFERENCE_DATA"])


@pytest.fixture
def project(tmp_path):
    folder = tmp_path / "my study [é]"
    folder.mkdir()
    with Project(folder) as made:
        yield made


TESTBEDS = {
    "slurm": Path(os.environ.get("SLURM_TESTBED_DIR", "/var/tmp/slurm-testbed")),
    "sge": Path(os.environ.get("SGE_TESTBED_DIR", "/var/tmp/sge-testbed")),
}


@pytest.fixture
def testbed(monkeypatch):
    """`testbed("slurm")` points this test at a real scheduler, and fails if that is not running."""

    def use(name):
        script = Path(__file__).parent / f"execution/{name}.sh"
        assert (TESTBEDS[name] / "env").exists(), f"start the scheduler with: bash {script} up"
        listing = subprocess.check_output(["bash", "-c", '. "$0" && env -0', TESTBEDS[name] / "env"], text=True)
        for key, _, value in (entry.partition("=") for entry in listing.split("\0")):
            if key == "PATH" or key.startswith(("SLURM_", "SGE_")):
                monkeypatch.setenv(key, value)

    return use


EXAMPLES = Path(mlmf_hpc.examples.__file__).parent


@pytest.fixture(scope="session")
def load_example():
    """`load_example("wave")` is that example's model.py; a second argument names another of its modules."""

    def load(example, module="model"):
        folder = EXAMPLES / example
        with pytest.MonkeyPatch.context() as patch:
            patch.syspath_prepend(folder)
            if module != "model":
                # numba's cache records the module's name, so it must be the one that model.py imports.
                return importlib.import_module(module)
            # Every example has a model.py, so none may take that name in sys.modules. numba's cache needs it there.
            spec = importlib.util.spec_from_file_location(f"{example}_model", folder / "model.py")
            model = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(model)
            return model

    return load
