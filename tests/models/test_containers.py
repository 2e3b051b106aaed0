"""Commands in a real Apptainer, with a sandbox image and no privileges."""

import os
import re
import shutil
import subprocess
import sys

import psutil
import pytest

import mlmf_hpc
from mlmf_hpc.execution.worker import processes
from tests.support.projects import wait_until

pytestmark = pytest.mark.cluster

# The process has no capability, and is user 1000 to itself and to Apptainer. It still owns the test's files.
AS_A_USER = ["unshare", "--user", "--map-user=1000", "--map-group=1000"]
DEFINITION = """\
Bootstrap: scratch
%setup
    cp -a {files}/. $APPTAINER_ROOTFS
%environment
    export OMP_NUM_THREADS=64 GREETING=image
"""


@pytest.fixture(scope="module")
def sandbox(tmp_path_factory):
    if not shutil.which("apptainer"):
        assert not os.environ.get("MLMF_REQUIRE_APPTAINER")
        pytest.skip("apptainer is not on the PATH")
    folder = tmp_path_factory.mktemp("image")
    files = folder / "files"
    for name in "sh", "cat", "sleep":
        program = shutil.which(name)
        libraries = re.findall(r"/\S+", subprocess.check_output(["ldd", program], text=True))
        for source, target in [(program, f"bin/{name}"), *((path, path[1:]) for path in libraries)]:
            (files / target).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(source, files / target)
    (folder / "definition").write_text(DEFINITION.format(files=files))
    subprocess.run(["apptainer", "build", "--sandbox", "sandbox", "definition"], cwd=folder, check=True)
    return folder / "sandbox"


def test_a_run_gets_its_variables_and_linked_files_and_the_sandbox_is_fingerprinted(project, sandbox, tmp_path_factory):
    shutil.copytree(sandbox, project.folder / "image", symlinks=True)
    elsewhere = tmp_path_factory.mktemp("data") / "bed.txt"
    project.write(
        "deck/run.sh", 'echo "$OMP_NUM_THREADS|$PATH|$LD_LIBRARY_PATH|$GREETING" >"$1"; cat bed.txt >outputs.json'
    )
    (project.folder / "deck/bed.txt").symlink_to(elsewhere)
    project.write(
        "campaign.toml",
        """
        outputs = ["y"]
        target.samples = 2
        [[models]]
        name = "m"
        container = "image"
        command = ["sh", "run.sh", "{{ folder }}/seen"]
        untracked = ["seen"]
        template = "deck"
        link = ["bed.txt"]
        cores = 2
        environment = { PATH = "/solver:/bin", LD_LIBRARY_PATH = "/solver/lib", GREETING = "$(echo a), 'b'" }
        """,
    )
    elsewhere.write_text('{"y": 7}')
    command = [*AS_A_USER, sys.executable, "-m", "mlmf_hpc", "run", "campaign.toml", "--site", "serial", "--dir", "d"]
    # Apptainer would otherwise mount /tmp, and with it the linked file.
    environment = os.environ | {"APPTAINER_NO_MOUNT": "tmp,home"}
    subprocess.run(command, cwd=project.folder, env=environment, check=True)
    assert mlmf_hpc.load_result(project.folder / "d")["y"].mean == 7
    threads, path, libraries, greeting = (project.folder / "seen").read_text().strip().split("|")
    assert (threads, path, greeting) == ("2", "/solver:/bin", "$(echo a), 'b'")
    assert libraries.startswith("/solver/lib")
    project.write("image/bin/solver", "another build")
    assert "image has changed" in subprocess.run(command, cwd=project.folder, capture_output=True, text=True).stderr


def test_a_stop_signal_arrives_once(project, sandbox):
    script = "trap 'echo >>signals' TERM; : >ready; for _ in 1 2 3 4; do sleep 0.5 & wait; done"
    launching = "import sys, subprocess; subprocess.run(sys.argv[1:], process_group=0)"
    words = [*AS_A_USER, "apptainer", "exec", "--bind", project.folder, "--pwd", project.folder, sandbox, "sh", "-c"]
    child = project.background([sys.executable, "-c", launching, *words, script])
    wait_until((project.folder / "ready").exists)
    assert len(psutil.Process(child.pid).children(recursive=True)) >= 2
    processes.signal_run(child.pid, 15, is_function=False)
    child.wait(30)
    assert (project.folder / "signals").read_text() == "\n"
