import os
from pathlib import Path

import pytest
from hypothesis import settings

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
