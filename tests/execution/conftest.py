import os

import pytest

from tests.execution import standin
from tests.support.projects import wait_until


@pytest.fixture
def server(tmp_path, monkeypatch):
    """The stand-in for PBS and LSF."""
    monkeypatch.setenv("PATH", f"{standin.install(tmp_path / 'server')}:{os.environ['PATH']}")
    made = standin.Server(tmp_path / "server")
    yield made
    wait_until(lambda: made.qdel(*made.live()) or not made.live())
