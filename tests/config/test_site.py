import subprocess

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mlmf_hpc import Campaign, ClusterError, InputError
from mlmf_hpc.config.site import Site, profiles, site_keys
from mlmf_hpc.control.submission import driver_script
from mlmf_hpc.execution.backends.sites import ChosenSite
from mlmf_hpc.execution.jobs.job_script import worker_script
from mlmf_hpc.execution.worker import node
from mlmf_hpc.store.directory import Directory
from mlmf_hpc.version import __version__


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"memory": 4000}, "memory must be an amount with its unit"),
        ({"memory": "4000"}, "memory must be an amount with its unit"),
        ({"walltime": 60}, "walltime needs a unit"),
        ({"walltime": "10:00"}, "walltime must be a duration"),
        ({"account": "a\nrm -rf x"}, "account may hold only"),
        ({"queue": "$(id)"}, "queue may hold only"),
        ({"directives": ["-x\nid"]}, r"directives\[0\] must be text on one line"),
        ({"scheduler": "slrum"}, "did you mean slurm"),
        ({"partition": "x"}, "partition is not a known key"),
        ({"extends": "site.toml"}, "does a file extend itself"),
        ({"extends": "lumi"}, "did you mean lumi-c"),
    ],
)
def test_a_mistake_names_its_key(project, keys, message):
    with pytest.raises(InputError, match=message):
        project.run(site=project.site(**{"scheduler": "slurm"} | keys))
    assert not project.directory.exists()


@pytest.mark.parametrize("profile", sorted(profiles().keys() - {"laptop"}))
def test_each_profile_extended_with_an_account_gives_valid_scripts(project, profile):
    file = project.write("mine.toml", f'extends = "{profile}"\naccount = 123')
    site, directory = ChosenSite.of(file, Campaign.load(project.file)).site, Directory(project.directory)
    for script in (
        worker_script(site, directory),
        driver_script(site, directory, None),
        driver_script(site, directory, 2),
    ):
        assert "-A 123\n" in script
        subprocess.run(["bash", "-n"], input=script, text=True, check=True)


def test_a_profile_that_needs_an_account_says_how_to_give_it():
    with pytest.raises(InputError, match=r"account is missing.*extends"):
        Site.of(site_keys("lumi-c"))


@given(name=st.text(" '\"$`\\;&|*?[]()<>#%!~é-a", min_size=1, max_size=12))
def test_no_path_breaks_out_of_a_job_script(tmp_path_factory, name):
    directory = Directory(tmp_path_factory.mktemp("jobs") / name)
    directory.jobs.mkdir(parents=True)
    site = Site.of(site_keys({"extends": "slurm", "python": "echo"}))
    subprocess.run(["bash", "-c", worker_script(site, directory)], env={"SLURM_JOB_ID": "7"}, check=True)
    assert directory.job_log("7").read_text().splitlines()[1:] == [f"-P -m mlmf_hpc worker {directory.root} --cores 4"]


def test_a_line_break_in_a_path_is_refused(tmp_path):
    with pytest.raises(InputError, match="line break"):
        worker_script(Site.of(site_keys("slurm")), Directory(tmp_path / "a\n#$ -q b"))


@pytest.mark.parametrize(("version", "message"), [("0.0", "install the same on both"), (__version__, "cannot see")])
def test_a_worker_checks_its_version_and_the_directory(tmp_path, version, message):
    with pytest.raises(ClusterError, match=message):
        node.open_node(*node.Setup("t", version, str(tmp_path / "gone/campaign.json"), None, [], b"", 1), slots=1)
