"""Running, checking, planning and submitting a campaign."""

import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mlmf_hpc import examples
from mlmf_hpc.api.answers import Answer
from mlmf_hpc.api.common import Numbers, PathName, default_directory, public
from mlmf_hpc.api.results import Result, result_from, stored_result
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.site import SiteName
from mlmf_hpc.control.matching import Consent
from mlmf_hpc.control.session import driving
from mlmf_hpc.control.shift import Progress
from mlmf_hpc.errors import InputError
from mlmf_hpc.execution.backends.sites import ChosenSite
from mlmf_hpc.messages import Message
from mlmf_hpc.sources.reweighting import Scenario


def _directory_for(campaign: Campaign, directory: PathName | None, call: str) -> Path:
    if not isinstance(campaign, Campaign):
        raise InputError(f"{call}() takes a Campaign, such as Campaign.load(path), not {type(campaign).__name__}")
    if directory is None:
        return default_directory(campaign.name)
    return Path(directory)


@contextmanager
def _shown(progress: bool | Progress | None) -> Iterator[Progress | None]:
    if progress is True:
        from mlmf_hpc.report import terminal

        with terminal.progress_display() as display:
            yield display
    else:
        yield progress or None


@public
def run(
    campaign: Campaign,
    directory: PathName | None = None,
    *,
    site: SiteName = "local",
    workers: int | None = None,
    client: Any = None,
    accept_changed_code: bool = False,
    run_again: bool = False,
    progress: bool | Progress | None = None,
) -> Result:
    """Run a campaign to its target, with every run that its directory already holds.

    Parameters
    ----------
    campaign : Campaign
        What to estimate.
    directory : str or Path, optional
        Where the runs are stored. The default is NAME.mlmf, after the campaign's name.
    site : str, Path or dict
        Where the runs are made: "local" for this machine's cores, "serial" for this process, the name of a profile, a
        site file, or a dictionary of its keys.
    workers : int, optional
        The cores to use on "local", by default all. On a cluster, the most jobs.
    client : dask.distributed.Client, optional
        Your own client, in place of a site. Its workers must see the directory.
    accept_changed_code : bool
        Keep the stored runs although a model's code has changed, as after fixing a crash.
    run_again : bool
        Repeat the stored runs that had other code, or that lack a new output.
    progress : bool
        Show a progress bar in a notebook, or a table in a terminal.

    Returns
    -------
    Result
        Its `status` says whether the target was met.

    Raises
    ------
    InputError
        If the stored runs do not fit the campaign. Nothing has been run.
    ModelError, ClusterError
        If a run or the site fails. Stored runs are kept, and the same call continues.

    Examples
    --------
    >>> result = mlmf.run(campaign, "study.mlmf", site="serial")
    >>> result["runup"].standard_error < 0.1
    True
    """
    root = _directory_for(campaign, directory, "run")
    consent = Consent(accept_changed_code, run_again)
    chosen_site = ChosenSite.of(site, campaign, workers)
    with _shown(progress) as display, driving(campaign, root, chosen_site, client, consent, display) as session:
        session.run()
        return result_from(session.opened)


@public
def load_result(
    directory: PathName,
    *,
    quantiles: Numbers = (),
    exceed: Numbers = (),
    return_periods: Numbers = (),
    inputs: Scenario | None = None,
) -> Result:
    """Compute the result of the runs in a directory, finished or not. No model runs.

    Parameters
    ----------
    directory : str or Path
        A campaign directory.
    quantiles : float or list of float
        Probabilities, whose quantiles are added to each output.
    exceed : float or list of float
        Thresholds, whose probabilities of exceedance are added.
    return_periods : float or list of float
        Periods in years, whose return levels are added.
    inputs : dict, Campaign, str or Path, optional
        Other distributions for some inputs, or a campaign or a file that has them. The runs are reweighted to those.

    Returns
    -------
    Result

    Examples
    --------
    >>> calmer = mlmf.load_result("study.mlmf", inputs={"height": stats.weibull_min(2, scale=0.8)})
    >>> calmer["runup"].mean < result["runup"].mean
    True
    """
    return stored_result(directory, quantiles, exceed, return_periods, inputs)


@public
def check(
    campaign: Campaign,
    directory: PathName | None = None,
    *,
    site: SiteName = "local",
    probe: bool = False,
    vary_inputs: bool | None = None,
) -> Answer:
    """Run each model once at its coarsest level, and look for inputs that have no effect. Nothing is stored.

    Parameters
    ----------
    campaign : Campaign
        What to check.
    directory : str or Path, optional
        Its directory. If that has runs, the answer says what the campaign would do with them.
    site : str, Path or dict
        As for `run`. The answer then has its job script.
    probe : bool
        Run the models in one job on the site.
    vary_inputs : bool, optional
        Change each input in turn. By default that is done if it takes under a minute.

    Returns
    -------
    Answer
        With `models`, `inputs_without_effect`, `changes` and `warnings`.

    Examples
    --------
    >>> mlmf.check(campaign).inputs_without_effect
    []
    """
    from mlmf_hpc.control import check as checking
    from mlmf_hpc.report import tables

    root = _directory_for(campaign, directory, "check")
    findings = checking.check(campaign, ChosenSite.of(site, campaign), root, probe, vary_inputs)
    return Answer(findings, tables.of_check)


@public
def plan(
    campaign: Campaign,
    directory: PathName | None = None,
    *,
    site: SiteName = "local",
    workers: int | None = None,
    accept_changed_code: bool = False,
    run_again: bool = False,
    progress: bool | Progress | None = None,
) -> Answer:
    """Run the pilot, keep it for `run`, and forecast what each estimator would cost.

    Parameters
    ----------
    campaign : Campaign
        It must have an `epsilon`.
    directory, site, workers, accept_changed_code, run_again, progress
        As for `run`.

    Returns
    -------
    Answer
        With `forecasts`, each of which has `estimator`, `epsilon`, `runs` and `core_hours`; and `advice`.

    Examples
    --------
    >>> "mlmc" in {forecast.estimator for forecast in mlmf.plan(campaign, "study.mlmf").forecasts}
    True
    """
    from mlmf_hpc.control import forecast
    from mlmf_hpc.report import tables

    root = _directory_for(campaign, directory, "plan")
    consent = Consent(accept_changed_code, run_again)
    with _shown(progress) as display:
        forecasts = forecast.plan(campaign, root, ChosenSite.of(site, campaign, workers), consent, display)
    return Answer(forecasts, tables.of_plan)


@public
def submit(
    campaign: Campaign,
    directory: PathName | None = None,
    *,
    site: SiteName,
    nodes: int | None = None,
    accept_changed_code: bool = False,
    run_again: bool = False,
    dry_run: bool = False,
) -> Answer:
    """Hand a campaign to a cluster, where its driver runs as a batch job. This returns at once.

    Parameters
    ----------
    campaign : Campaign
        Functions from a notebook are pickled into its directory.
    directory, accept_changed_code, run_again
        As for `run`.
    site : str, Path or dict
        One with Slurm or PBS.
    nodes : int, optional
        Run the driver and its workers in one job of so many nodes.
    dry_run : bool
        Write the job script, and submit nothing.

    Returns
    -------
    Answer
        With `job` and `script`.

    Examples
    --------
    >>> mlmf.submit(campaign, "cluster.mlmf", site="slurm", dry_run=True).script
    'cluster.mlmf/jobs/driver.sh'
    """
    from mlmf_hpc.control import submission

    root = _directory_for(campaign, directory, "submit")
    consent = Consent(accept_changed_code, run_again)
    submitted = submission.submit(campaign, root, ChosenSite.of(site, campaign), nodes, consent, dry_run)
    quoted = shlex.quote(str(root))
    if submitted.job:
        message = f"Submitted the driver as job {submitted.job}. Follow it with: mlmf status {quoted}"
    elif dry_run:
        message = f"Wrote {submitted.script}. Edit it, and submit it by hand."
    else:
        message = f"The campaign has met its target, so nothing was submitted. See it with: mlmf result {quoted}"
    return Answer(submitted, lambda _: [message])


@public
def sensitivity(
    campaign: Campaign | PathName,
    directory: PathName | None = None,
    *,
    samples: int | None = None,
    tolerance: float | None = None,
    model: str | None = None,
    level: int | None = None,
    max_core_hours: float | None = None,
    **options: Any,
) -> Result:
    """Find which inputs matter, by their Sobol indices.

    Parameters
    ----------
    campaign : Campaign, str or Path
        A campaign or its file. Its target is replaced.
    directory : str or Path, optional
        The default is NAME-sensitivity.mlmf.
    samples : int, optional
        Base samples, best a power of two. With d inputs they take d + 2 runs each.
    tolerance : float, optional
        In place of `samples`: run until every 95% interval is within this of its index.
    model : str, optional
        By default the high-fidelity one.
    level : int, optional
        By default the finest.
    max_core_hours : float, optional
        Stop at this cost.
    **options
        Those of `run`, such as `site`.

    Returns
    -------
    Result
        Each output has `first_order` and `total`, by input.

    Examples
    --------
    >>> round(mlmf.sensitivity(campaign, samples=256, site="serial")["runup"].total["height"].value, 1)
    1.0
    """
    if (samples is None) == (tolerance is None):
        raise InputError(Message("give either {--samples}, such as 1024, or {--tolerance}, such as 0.05"))
    asked = {"samples": samples, "tolerance": tolerance, "model": model, "level": level}
    given = campaign if isinstance(campaign, Campaign) else Path(campaign)
    campaign = Campaign._for_sensitivity(given, asked).with_target(max_core_hours=max_core_hours)
    return run(campaign, directory or default_directory(f"{campaign.name}-sensitivity"), **options)


@public
def copy_example(name: str, folder: PathName | None = None) -> Path:
    """Copy one of the examples that `mlmf init` lists.

    Parameters
    ----------
    name : str
        Such as "wave" or "town".
    folder : str or Path, optional
        By default a new one with that name.

    Returns
    -------
    Path
        Its campaign file.

    Examples
    --------
    >>> mlmf.copy_example("town", "my-town").as_posix()
    'my-town/campaign.toml'
    """
    destination = Path(folder or name)
    examples.copy(name, destination)
    return destination / "campaign.toml"
