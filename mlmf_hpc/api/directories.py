"""All that can be done with a campaign directory."""

import logging
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mlmf_hpc.analysis.stored_campaign import StoredCampaign
from mlmf_hpc.api.answers import Answer
from mlmf_hpc.api.common import IN_TERMINAL, Numbers, PathName, column_names, public, save_plots, writing
from mlmf_hpc.api.result_source import request_of
from mlmf_hpc.api.results import Result, stored_result
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.site import SiteName
from mlmf_hpc.sources.reweighting import Scenario
from mlmf_hpc.store.directory import Directory, slug, write_whole
from mlmf_hpc.store.manifest import Manifest

if TYPE_CHECKING:
    import pandas

log = logging.getLogger("mlmf_hpc")


@public
def open(directory: PathName, campaign: Campaign | None = None) -> "CampaignDirectory":
    """Open a campaign directory.

    Parameters
    ----------
    directory : str or Path
        One that `run`, `plan` or `submit` made.
    campaign : Campaign, optional
        If the directory is not there yet, make it for this campaign. Nothing is run.

    Returns
    -------
    CampaignDirectory

    Examples
    --------
    >>> mlmf.open("study.mlmf")
    CampaignDirectory('study.mlmf')
    """
    if campaign is not None:
        from mlmf_hpc.control.session import recorded

        recorded(campaign, directory)
    Manifest.read(Directory(Path(directory)))
    return CampaignDirectory(Path(directory))


def _default_report_path(directory: Directory, inputs: Scenario | None, names: list[str | None]) -> Path:
    """That of other inputs or of a named alternative gets its own, so that it does not replace the campaign's."""
    report = directory.report
    report = report.with_stem("-".join([report.stem, *(slug(name) for name in names if name)]))
    if inputs is None:
        return report
    if isinstance(inputs, str | Path):
        return report.with_stem(f"{report.stem}-{Path(inputs).stem}")
    return report.with_stem(f"{report.stem}-reweighted")


def _given_files(campaign: Campaign) -> list[Path]:
    """Those that no command may write over."""
    outputs = [*campaign.outputs, *(output for each in campaign.alternatives for output in each.outputs)]
    names = [name for output in outputs for name in output.files]
    if campaign.catalogue:
        names.append(campaign.catalogue.file)
    return [campaign.folder / name for name in names]


class CampaignDirectory:
    """A campaign and its runs, as `open` gives them. Every call reads the directory afresh.

    `status`, `result`, `report`, `maps` and `export` run no model, and are safe while the campaign runs.

    Attributes
    ----------
    path : Path
        The directory.

    Examples
    --------
    >>> study = mlmf.open("study.mlmf")
    >>> study.result().status
    'converged'
    """

    def __init__(self, path: Path) -> None:
        self.path = path

    def __repr__(self) -> str:
        return f"CampaignDirectory({str(self.path)!r})"

    def _as_left(
        self, site: SiteName | None = None, epsilon: float | None = None, max_core_hours: float | None = None
    ) -> tuple[Campaign, SiteName]:
        """The campaign and the site as they were last run, except for what is given here."""
        from mlmf_hpc.control.admission import as_left

        campaign, last_site = as_left(self.path, from_python=not IN_TERMINAL.get())
        return campaign.with_target(epsilon=epsilon, max_core_hours=max_core_hours), site or last_site

    @public
    def result(
        self,
        *,
        quantiles: Numbers = (),
        exceed: Numbers = (),
        return_periods: Numbers = (),
        inputs: Scenario | None = None,
        option: str | None = None,
        scenario: str | None = None,
    ) -> Result:
        """Compute the result of the stored runs.

        Parameters
        ----------
        quantiles, exceed, return_periods, inputs
            As for `load_result`.
        option, scenario : str, optional
            Which alternative. By default the first of each.

        Returns
        -------
        Result

        Examples
        --------
        >>> len(study.result(quantiles=[0.5, 0.9])["runup"].quantiles)
        2
        """
        return stored_result(self.path, quantiles, exceed, return_periods, inputs, option, scenario)

    @public
    def compare(
        self,
        *,
        discount: float = 0.03,
        years: int = 50,
        against: str | None = None,
        total: str | None = None,
        quantiles: Numbers = (),
        exceed: Numbers = (),
        return_periods: Numbers = (),
        inputs: Scenario | None = None,
    ) -> Answer:
        """Give each option's difference from the baseline, what it is worth, and which is best.

        Parameters
        ----------
        discount : float
            The rate for each year, as a share.
        years : int
            How many years of avoided damage count.
        against : str, optional
            The baseline: by default the first option. A scenario's name compares the scenarios.
        total : str, optional
            The output that is the damage, if several could be.
        quantiles, exceed, return_periods, inputs
            As for `load_result`.

        Returns
        -------
        Answer
            With `comparisons` and `rankings`.

        Examples
        --------
        >>> options = {"today": {}, "flatter": {"inputs": {"slope": 1.0}, "cost": 5}}
        >>> _ = mlmf.run(campaign.replace(options=options), "options.mlmf", site="serial")
        >>> mlmf.open("options.mlmf").compare().rankings[0].options[0].option
        'flatter'
        """
        from mlmf_hpc.analysis.comparing.comparison import compare
        from mlmf_hpc.analysis.comparing.discounting import Discounting
        from mlmf_hpc.report.comparison_tables import of_comparisons

        request = request_of(quantiles, exceed, return_periods)
        discounting = Discounting(discount, years)
        opened = StoredCampaign.open(self.path, inputs)
        return Answer(
            opened.reading(lambda stored: compare(stored, request, discounting, against, total)), of_comparisons
        )

    @public
    def status(self) -> Answer:
        """Say where the campaign and its jobs stand.

        Returns
        -------
        Answer
            With `status`, `rounds`, `variance_over_target`, `runs`, `core_seconds` and `jobs`.

        Examples
        --------
        >>> study.status().variance_over_target <= 1
        True
        """
        from mlmf_hpc.control.status import load_status
        from mlmf_hpc.report import tables

        return Answer(load_status(self.path), tables.of_status)

    @public
    def resume(
        self,
        *,
        epsilon: float | None = None,
        max_core_hours: float | None = None,
        site: SiteName | None = None,
        **options: Any,
    ) -> Result:
        """Go on to the target, or to a new one.

        Functions from a notebook are loaded as they were last run, from the directory's pickle. So resume only a
        directory that you trust, and call `run` after changing a function.

        Parameters
        ----------
        epsilon, max_core_hours : float, optional
            Replace those of the target.
        site : str, Path or dict, optional
            By default the last one.
        **options
            Those of `run`, such as `workers` and `progress`.

        Returns
        -------
        Result

        Examples
        --------
        >>> study.resume(epsilon=0.05)["runup"].standard_error < 0.05
        True
        """
        from mlmf_hpc.api.campaigns import run

        campaign, site = self._as_left(site, epsilon, max_core_hours)
        return run(campaign, self.path, site=site, **options)

    @public
    def plan(self, *, epsilon: float | None = None, site: SiteName | None = None, **options: Any) -> Answer:
        """Forecast what each estimator would cost. Any part of the pilot that is missing is run.

        Parameters
        ----------
        epsilon : float, optional
            Forecast for this one. The campaign keeps its own target.
        site : str, Path or dict, optional
            By default the last one.
        **options
            Those of the function `plan`.

        Returns
        -------
        Answer

        Examples
        --------
        >>> study.plan().forecasts[0].core_hours > 0
        True
        """
        from mlmf_hpc.api.campaigns import plan
        from mlmf_hpc.control.session import restore

        campaign, site = self._as_left(site)
        try:
            return plan(campaign.with_target(epsilon=epsilon), self.path, site=site, **options)
        finally:
            if epsilon is not None:
                restore(campaign, self.path)

    @public
    def submit(
        self,
        site: SiteName | None = None,
        *,
        epsilon: float | None = None,
        max_core_hours: float | None = None,
        **options: Any,
    ) -> Answer:
        """Hand the rest of the campaign to a cluster.

        Parameters
        ----------
        site : str, Path or dict, optional
            One with Slurm or PBS. By default the last one.
        epsilon, max_core_hours : float, optional
            Replace those of the target.
        **options
            Those of the function `submit`, such as `nodes`.

        Returns
        -------
        Answer

        Examples
        --------
        >>> mlmf.open("new.mlmf", campaign).submit("slurm", dry_run=True).script
        'new.mlmf/jobs/driver.sh'
        """
        from mlmf_hpc.api.campaigns import submit

        campaign, site = self._as_left(site, epsilon, max_core_hours)
        return submit(campaign, self.path, site=site, **options)

    @public
    def cancel(self) -> list[str]:
        """Stop the driver and every job. Stored runs are kept.

        Returns
        -------
        list of str
            What was done.

        Examples
        --------
        >>> study.cancel()
        ['Nothing was running.']
        """
        from mlmf_hpc.control import submission

        return submission.cancel(self.path)

    @public
    def report(
        self,
        path: PathName | None = None,
        *,
        quantiles: Numbers = (),
        exceed: Numbers = (),
        return_periods: Numbers = (),
        inputs: Scenario | None = None,
        option: str | None = None,
        scenario: str | None = None,
        discount: float = 0.03,
        years: int = 50,
        total: str | None = None,
        plots: PathName | None = None,
        plot_format: str = "pdf",
    ) -> Path:
        """Write the report, as one HTML file that needs no other.

        Parameters
        ----------
        path : str or Path, optional
            By default report.html, in the directory.
        quantiles, exceed, return_periods, inputs
            As for `load_result`.
        option, scenario : str, optional
            Which alternative. By default the first of each.
        discount, years, total
            As for `compare`.
        plots : str or Path, optional
            A folder in which to save each plot too.
        plot_format : str
            "pdf", "svg" or "png".

        Returns
        -------
        Path

        Examples
        --------
        >>> study.report().as_posix()
        'study.mlmf/report.html'
        """
        from mlmf_hpc.analysis.comparing.discounting import Discounting
        from mlmf_hpc.report import page

        request = request_of(quantiles, exceed, return_periods)
        discounting = Discounting(discount, years)
        opened = StoredCampaign.open(self.path, inputs).showing(option, scenario)
        report = opened.reading(lambda stored: page.report(stored, request, discounting, total))
        directory = opened.directory
        written = Path(path or _default_report_path(directory, inputs, [option, scenario]))
        with writing(written, directory.manifest, directory.ledger, directory.campaign_file):
            write_whole(written, report.html().encode("utf-8", "replace"))
        if plots:
            save_plots(report.plots, Path(plots), plot_format)
        return written

    @public
    def maps(
        self,
        path: PathName,
        *,
        quantiles: Numbers = (),
        exceed: Numbers = (),
        return_periods: Numbers = (),
        inputs: Scenario | None = None,
        option: str | None = None,
        scenario: str | None = None,
        against: str | None = None,
    ) -> list[Path]:
        """Write the statistics of each field, for a GIS.

        Parameters
        ----------
        path : str or Path
            A file that ends in .nc for netCDF, or in .tif for GeoTIFF.
        quantiles, exceed, return_periods, inputs
            As for `load_result`.
        option, scenario : str, optional
            Which alternative. By default the first of each.
        against : str, optional
            Another option, or another scenario. Every figure is then the difference from that one's.

        Returns
        -------
        list of Path
            The files. A GeoTIFF has one grid, so each further grid gets another.

        Examples
        --------
        >>> [path.name for path in mlmf.open("flood.mlmf").maps("depth.nc", exceed=0.1)]
        ['depth.nc']
        """
        from mlmf_hpc.analysis.maps import Maps
        from mlmf_hpc.analysis.summary import map_warnings
        from mlmf_hpc.report import map_files

        request = request_of(quantiles, exceed, return_periods)
        written = Path(path)
        map_files.check_name(written)
        opened = StoredCampaign.open(self.path, inputs).showing(option, scenario, against)
        campaign = opened.campaign
        with writing(written, *_given_files(campaign)):
            paths, notes = opened.reading(
                lambda stored: map_files.write(Maps.of(stored, request), written, campaign.name)
            )
        for warning in map_warnings(opened) + notes:
            log.warning("%s", warning)
        return paths

    @public
    def impacts(
        self,
        path: PathName | None = None,
        *,
        by: str | None = None,
        zones: PathName | None = None,
        return_periods: Numbers = (),
        exceed: Numbers = (),
        total: str | None = None,
        inputs: Scenario | None = None,
        option: str | None = None,
        scenario: str | None = None,
        against: str | None = None,
    ) -> "pandas.DataFrame":
        """Give the damage, the chance of flooding and the depths of each building, group or zone.

        Parameters
        ----------
        path : str or Path, optional
            A file to write too, which ends in .csv, or in .gpkg for a GeoPackage.
        by : str, optional
            A column of the buildings' file. Those that have the same value in it are summed.
        zones : str or Path, optional
            A GIS file of polygons. The buildings in each are summed.
        return_periods : float or list of float
            In years, for the damage and the depth. Those of the target are always given.
        exceed : float or list of float
            Depths above the ground, for the chance that one event exceeds each.
        total : str, optional
            The name of one damage. By default, all.
        inputs
            As for `load_result`.
        option, scenario : str, optional
            Which alternative. By default the first of each.
        against : str, optional
            Another option, or another scenario. Every figure is then the difference from that one's.

        Returns
        -------
        pandas.DataFrame
            A row for each, in its file's order. It has that file's columns, and then such as "loss_per_year", with
            its 95% interval in "loss_per_year_low" and "loss_per_year_high".

        Examples
        --------
        >>> mlmf.open("flood.mlmf").impacts().columns[:4].tolist()
        ['x', 'y', 'value', 'loss_mean']
        """
        from mlmf_hpc.analysis.impact_table import impact_table
        from mlmf_hpc.analysis.summary import map_warnings
        from mlmf_hpc.report import impact_files

        request = request_of((), exceed, return_periods)
        zone_file = None if zones is None else Path(zones)
        opened = StoredCampaign.open(self.path, inputs).showing(option, scenario, against)
        if path is not None:
            impact_files.check_name(Path(path))
        with nullcontext() if path is None else writing(Path(path), zone_file, *_given_files(opened.campaign)):
            table = opened.reading(lambda stored: impact_table(stored, request, by, zone_file, total))
            if path is not None:
                impact_files.write(table, Path(path))
        for warning in map_warnings(opened, "figure") + table.warnings:
            log.warning("%s", warning)
        return impact_files.frame(table)

    @public
    def export(self, path: PathName, *, option: str | None = None, scenario: str | None = None) -> int:
        """Write every run's inputs, outputs and cost.

        Parameters
        ----------
        path : str or Path
            A file that ends in .csv, .nc or .h5.
        option, scenario : str, optional
            Write only this alternative's runs, with its own totals.

        Returns
        -------
        int
            The number of runs.

        Examples
        --------
        >>> study.export("runs.csv") > 100
        True
        """
        from mlmf_hpc.report.export import export

        opened = StoredCampaign.open(self.path)
        with writing(Path(path)):
            count = opened.reading(lambda stored: export(stored, Path(path), option, scenario))
        for name in opened.store.damaged:
            log.warning("the damaged shard %s was left out", name)
        return count

    @public
    def import_runs(
        self, path: PathName, *, model: str | None = None, level: int | None = None, **reading: Any
    ) -> Answer:
        """Take runs that were made elsewhere, for the emulator to learn from. They enter no mean.

        Parameters
        ----------
        path : str or Path
            A table with a column for each input and output.
        model : str, optional
            By default the high-fidelity one.
        level : int, optional
            By default the finest.
        **reading
            The options of `read_record`.

        Returns
        -------
        Answer
            With `runs`, and `agrees` once the campaign has runs to compare them with.

        Examples
        --------
        >>> pandas.DataFrame({"height": [0.5, 1.0], "runup": [0.75, 1.5]}).to_csv("old.csv")
        >>> mlmf.open("other.mlmf", campaign).import_runs("old.csv").runs
        2
        """
        from mlmf_hpc.control.importing import import_runs
        from mlmf_hpc.observations.options import ReadOptions
        from mlmf_hpc.report import tables

        imported = import_runs(StoredCampaign.open(self.path), Path(path), model, level, ReadOptions.of(reading))
        return Answer(imported, tables.of_import)

    @public
    def replay(self, run: str | None = None) -> Answer:
        """Run one sample again in this process, and keep its folder.

        Parameters
        ----------
        run : str, optional
            MODEL-LEVEL-STREAM-SAMPLE. By default the last that failed.

        Returns
        -------
        Answer
            With `inputs`, `outputs` and any `folder`.

        Examples
        --------
        >>> list(study.replay("runup-0-level0-3").outputs)
        ['runup']
        """
        from mlmf_hpc.control.replay import replay
        from mlmf_hpc.report import tables

        campaign, _ = self._as_left()
        return Answer(replay(self.path, campaign, run), tables.of_replay)

    @public
    def fit_bivariate(
        self, models: Sequence[str] | None = None, *, output: str | None = None, **options: Any
    ) -> Answer:
        """Estimate rare levels from two models' runs, each of which is the maximum of one block of time.

        Parameters
        ----------
        models : list of str, optional
            The expensive one and the cheap one. By default the first two.
        output : str, optional
            Which output, if there are several.
        **options
            Those of `Record.fit_bivariate`.

        Returns
        -------
        Answer

        Examples
        --------
        >>> mlmf.open("roll.mlmf").fit_bivariate().model
        'logistic'
        """
        from mlmf_hpc.api.paired import bivariate
        from mlmf_hpc.fitting.paired_runs import paired_runs

        if models:
            models = column_names(models, least=2, most=2)
        return bivariate(paired_runs(self.path, models, output), **options)
