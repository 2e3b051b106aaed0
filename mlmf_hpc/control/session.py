"""One driver's session in a campaign directory: taking the lock, and running and recording its rounds."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mlmf_hpc.analysis import history
from mlmf_hpc.analysis.core_seconds import CoreSeconds
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.control.admission import admit
from mlmf_hpc.control.matching import Consent
from mlmf_hpc.control.rereading import Drive
from mlmf_hpc.control.rounds import rounds
from mlmf_hpc.control.shift import Means, Progress, Shift, Stop
from mlmf_hpc.errors import ClusterError
from mlmf_hpc.estimators.columns import Lengths
from mlmf_hpc.execution.backends import sites
from mlmf_hpc.models.sources import find_sources
from mlmf_hpc.planning.planner import Round
from mlmf_hpc.planning.shape import Shape
from mlmf_hpc.planning.targets.accuracy import Accuracy
from mlmf_hpc.store import manifest, stages, upkeep
from mlmf_hpc.store.directory import Directory
from mlmf_hpc.store.ledger import Ledger, pack
from mlmf_hpc.store.lock import Lock
from mlmf_hpc.store.shard import DamagedShard

# Stop after this many damaged shards. A few can be run again, but more suggest a failing disk.
MAX_DAMAGED_IN_A_SESSION = 20

NOT_BEGUN = "nothing has been run yet; `mlmf run` or `mlmf resume` begins"
PLANNED = "only the pilot has been run; `mlmf run` or `mlmf resume` goes on to the target"


@contextmanager
def driving(
    campaign: Campaign,
    directory: str | os.PathLike[str],
    chosen: sites.ChosenSite,
    client: Any = None,
    consent: Consent = Consent(),  # noqa: B008 (it is immutable)
    progress: Progress | None = None,
) -> Iterator["Session"]:
    """Lock the directory, check that the campaign matches it, and yield a `Session`."""
    place = Directory(Path(directory))
    sources = find_sources(campaign)
    manifest.prepare(place)
    try:
        with Lock(place) as lock:
            opened = admit(campaign, sources, place, chosen.keys, consent, on_workers(place, chosen, client))
            yield Session(Means(opened, sources, lock, chosen, client, progress))
    except OSError as error:
        raise ClusterError(
            f"cannot use {error.filename or place.root}: {error.strerror or error}. "
            "Stored runs are safe; fix that, and repeat the command to continue."
        ) from error


def _run_nothing(campaign: Campaign, path: Path) -> None:
    """The `Drive` of an admission that has no outputs to add."""


def recorded(campaign: Campaign, directory: str | os.PathLike[str]) -> None:
    """Make the campaign's directory, unless it is there. Nothing is run."""
    place = Directory(Path(directory))
    sources = find_sources(campaign)
    manifest.prepare(place)
    if not manifest.is_begun(place):
        with Lock(place):
            opened = admit(campaign, sources, place, None, Consent(), _run_nothing)
            opened.ledger.append("stop", status="planned", reason=NOT_BEGUN)


def restore(campaign: Campaign, directory: Path) -> None:
    """Put back the target of this campaign, where a forecast has stored another. Nothing is run."""
    place = Directory(directory)
    stored = manifest.Manifest.read(place)
    if stored.stored_campaign(place).target != campaign.target:
        with Lock(place):
            admit(campaign, find_sources(campaign), place, stored.site, Consent(), _run_nothing)


def on_workers(directory: Directory, chosen: sites.ChosenSite, client: Any = None) -> Drive:
    """Runs a helping campaign on this site, and counts its core-time in this directory's."""

    def drive(campaign: Campaign, path: Path) -> None:
        with driving(campaign, path, chosen, client) as session:
            try:
                session.run()
            finally:
                ledger = Ledger(directory)
                spent = CoreSeconds.of(session.opened.ledger, session.opened.store)
                ledger.append("usage", driver=-len(ledger.entries), allocated=spent.allocated)

    return drive


def _what_follows(last: Round) -> tuple[Lengths, str]:
    """After a stop at the budget: the lengths that are worth more core-time, and what they would bring."""
    estimate = last.estimate
    stage = last.planner.study.shape.stage
    if estimate is None or not isinstance(last.planner.target, Accuracy) or (stage and not stage.gives_estimate):
        return last.forecast, "The next step"
    step = "Halving the error" if estimate.study.campaign.target.is_only_a_budget else "Reaching it"
    return last.planner.learner.beyond_the_budget(estimate), step


class Session:
    """Runs a campaign in a locked directory, and logs its plans and rounds in the ledger."""

    def __init__(self, means: Means) -> None:
        self.opened = means.opened
        self._means = means
        self._ledger = means.opened.ledger
        self._store = means.opened.store
        self._campaign = means.opened.campaign

    def run(self) -> None:
        """Run rounds until the target is met, or something stops the campaign."""
        shift = Shift(self._means)
        shift.run(lambda: self._rounds_despite_damage(shift))

    def fill(self, lengths: Lengths) -> None:
        """Run only enough samples to reach these lengths, as for a pilot."""
        shift = Shift(self._means)
        shift.run(lambda: self._fill(shift, lengths))

    def _fill(self, shift: Shift, lengths: Lengths) -> Stop:
        if shift.pool.fill(lengths, 0.0):
            return "planned", PLANNED
        return "budget", self._over_budget(shift, lengths)

    def _rounds_despite_damage(self, shift: Shift) -> Stop:
        for _ in range(MAX_DAMAGED_IN_A_SESSION):
            try:
                # The ledger says where the rounds had got to, so they can begin again after an outage.
                return shift.outages.wait_out(lambda: self._rounds(shift))
            except DamagedShard as damage:
                self._store.damaged[damage.name] = damage
                upkeep.set_aside(self._store, self._ledger)
        raise ClusterError(f"shards in {self._store.directory.root} are repeatedly damaged; check its disk")

    def _rounds(self, shift: Shift) -> Stop:
        lengths = self.opened.ordered()
        refusal = self.opened.planner.target.too_many_runs(lengths)
        if refusal:
            return "refused", refusal
        self._record_plan(self.opened.study.shape, lengths)
        for current in rounds(
            self.opened.planner, shift.pool, lengths, shift.allowance, self.opened.provisional_planner
        ):
            self._record_round(current)
            shift.note_round(current.forecast)
        return str(current.verdict), self._reason(shift, current)

    def _record_plan(self, shape: Shape, lengths: Lengths) -> None:
        if shape.stage:
            stages.write(self._store.directory, shape.stage)
        last = self._ledger.last("plan")
        if last and lengths == history.planned(self._ledger, self._campaign) and shape == Shape.of_plan(last):
            return
        settings = history.settings(self._campaign, self._ledger)
        keys = shape.plan_keys()
        if self._campaign.alternatives:
            keys["runs"] = pack(self._campaign.runs_for(lengths))
        self._ledger.append("plan", settings=settings, lengths=pack(lengths), **keys)

    def _record_round(self, current: Round) -> None:
        self._means.lock.check()
        earlier = self._ledger.last("round")
        runs = self._campaign.count_runs(current.lengths)
        excess = current.excess
        if not earlier or earlier["runs"] != runs or (current.verdict and earlier["excess"] != excess):
            self._ledger.append("round", runs=runs, excess=excess, core_seconds=self._store.core_seconds())
        self._record_plan(current.planner.study.shape, current.following)

    def _over_budget(self, shift: Shift, needed: Lengths, step: str = "The next step") -> str:
        study = self.opened.study
        target = self._campaign.target
        limit = target.max_core_hours or 0.0
        stopped = f"stopped short of the target at the limit of {limit:g} core-hours"
        if target.is_only_a_budget:
            stopped = f"the budget of {limit:g} core-hours is spent"
        stored = study.runs.available(needed)
        hours = study.core_seconds(needed, stored) / 3600
        if not any(stored.values()):  # Nothing has been measured.
            hours = (
                sum(length * (study.campaign.declared_cost(column) or 0) for column, length in needed.items()) / 3600
            )
        if not hours:
            return f"{stopped}; resume with a higher --max-core-hours to go on"
        spent = max((shift.spent_before + shift.pool.allocated()) / 3600, limit)
        return (
            f"{stopped}. {step} needs about {hours:.2g} more, so resume with a --max-core-hours above "
            f"{spent + hours:.3g} to go on"
        )

    def _reason(self, shift: Shift, last: Round) -> str | None:
        if last.verdict == "budget":
            return self._over_budget(shift, *_what_follows(last))
        if last.verdict == "refused" and last.estimate:
            return last.planner.learner.refusal(last.estimate, last.forecast)
        return None
