"""What running a campaign in a directory would do to the runs that are stored there. Nothing here writes."""

from dataclasses import replace
from functools import cached_property

from mlmf_hpc.analysis.stored_campaign import StoredCampaign
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.models import ProgramSpec
from mlmf_hpc.control.matching import Consent, Match
from mlmf_hpc.control.rebuilding import rebuilt
from mlmf_hpc.control.rereading import Part, Rereading
from mlmf_hpc.errors import some
from mlmf_hpc.execution.batch import Context
from mlmf_hpc.execution.orders import Order
from mlmf_hpc.formatting import counted
from mlmf_hpc.models.sources import Sources
from mlmf_hpc.store.directory import Directory
from mlmf_hpc.store.fingerprint import Fingerprint
from mlmf_hpc.store.ledger import Ledger, unpack
from mlmf_hpc.store.manifest import Manifest, NoManifest
from mlmf_hpc.store.runs import Piece, Store

# The most differences that a message lists. A judgement: enough to show the cause, and still readable.
MAX_CHANGES_SHOWN = 10


def worth(pieces: list[Piece]) -> str:
    runs = sum(p.stop - p.start - p.reused for p in pieces)
    hours = sum(p.core_seconds for p in pieces) / 3600
    return f"{counted(runs, 'run')} that took {hours:{',.0f' if hours >= 100 else '.2g'}} core-hours"


def _listed(changes: list[str]) -> str:
    return "".join(f"\n  {change}" for change in changes[:MAX_CHANGES_SHOWN])


class Change:
    def __init__(self, campaign: Campaign, sources: Sources, directory: Directory, consent: Consent) -> None:
        self.campaign = campaign
        self._sources = sources
        self._consent = consent
        self.is_rebuilt = False
        try:
            self.old = Manifest.read(directory)
        except NoManifest:
            self.old = rebuilt(campaign, sources, directory)
            self.is_rebuilt = True
        self._stored = Store(self.old.naming(directory))
        self.with_runs = {shard.column.model for shard in self._stored.shards.values()}  # by their last names
        self.match = Match(campaign, sources, self.old, directory, self.with_runs, consent)
        self.directory = replace(directory, names=self.match.names)
        self.code_changes = {n: own for n, own in self.match.changes.items() if self.match.was[n] in self.with_runs}
        self.renamed = {name: was for name, was in self.match.was.items() if name != was}

    def _seen_as(self, directory: Directory) -> Store:
        # Dictionaries are equal in any order, and that of the outputs matters.
        return self._stored if repr(directory.names) == repr(self._stored.directory.names) else Store(directory)

    @cached_property
    def _before(self) -> Store:
        return self._seen_as(replace(self.directory, names=self.match.before()))

    @cached_property
    def store(self) -> Store:
        return self._seen_as(self.directory)

    @cached_property
    def rereading(self) -> Rereading:
        return Rereading(Context(self.campaign, self.directory.absolute(), self._sources))

    @cached_property
    def lacking(self) -> tuple[list[Part], list[Piece]]:
        """Of the runs that lack a new output: those whose kept files should hold it, and the others."""
        before = self._before
        fidelities = {*self.campaign.fidelities()}
        pieces = [
            piece
            for column, own in before.pieces.items()
            if column.fidelity in fidelities and own and self.match.names != self.old.names
            for gap in self.store.gaps(column, own[-1].stop)
            for piece in before.within(column, gap.start, gap.stop)
        ]
        return self.rereading.split(before, pieces)

    @cached_property
    def unused(self) -> list[Piece]:
        """The runs that the last estimate used, and that the next would not."""
        if self._other_samples:
            return [piece for pieces in self._stored.pieces.values() for piece in pieces]
        ledger = Ledger(self.directory)
        used = self._before.available(unpack((ledger.last("plan") or {"lengths": []})["lengths"]))
        following = StoredCampaign(self.campaign, self._before, ledger).ordered()
        if not self._consent.accept_changed_code:
            following = {column: n for column, n in following.items() if column.model not in self.code_changes}
        left_out = [self._before.within(c, following.get(c, 0), n) for c, n in used.items() if n > following.get(c, 0)]
        return [piece for pieces in left_out for piece in pieces] + [
            p for p in self.lacking[1] if p.shard.column in following
        ]

    @cached_property
    def _other_samples(self) -> list[str]:
        return self.old.fingerprint.sample_changes(Fingerprint.of(self.campaign, self._sources))

    def refusal(self) -> str | None:
        root = self.directory.root
        if differences := self._other_samples:
            # Refuse even with no run stored, since a dead driver's workers may be about to store some.
            cost = f", which leaves its {worth(self.unused)} unused" * bool(self.unused)
            is_of_inputs = all(line.startswith(("inputs", "dependence", "events", "catalogue")) for line in differences)
            reweighting = f" `mlmf result {root} --inputs FILE` gives results for other inputs from the stored runs."
            return (
                f"{root} holds runs of a different campaign:{_listed(differences)}\n"
                f"Undo that, or start afresh in another directory (--dir){cost}.{reweighting * is_of_inputs}"
            )
        if self.code_changes and not self._consent.accept_changed_code:
            pieces = [
                p for column, own in self._before.pieces.items() if column.model in self.code_changes for p in own
            ]
            return (
                f"{root} holds runs made with other model code:"
                f"{_listed([change for own in self.code_changes.values() for change in own])}\n"
                "If every stored run would give the same numbers now (say, a crash was fixed), pass "
                f"--accept-changed-code. Otherwise --run-again replaces {worth(pieces)}.{self._advice_on_logs()}"
            )
        if self.lacking[1] and not self._consent.run_again:
            return self.cannot_read(self.lacking[1], self._why_not_kept(self.lacking[1]))
        is_renaming = self.match.names.to_stored != self.old.names.to_stored or self.match.announced() != self.old.names
        if is_renaming and any(Order.all(self.directory)):
            return (
                f"{root} has runs in jobs of their own, which know nothing of the new models or outputs; let them "
                f"finish with `mlmf resume {root}`, or end them with `mlmf cancel {root}`"
            )
        return None

    def _advice_on_logs(self) -> str:
        for name, changes in self.code_changes.items():
            files = [file for file, source in self._sources[name].items() if source.path and not source.code]
            if any(f"model {name}: {file} has changed" in changes for file in files):
                return " If a file cannot affect results, such as a log, list it in the model's untracked."
        return ""

    def _why_not_kept(self, pieces: list[Piece]) -> str:
        spec = self.campaign.model(pieces[0].shard.column.model)
        if isinstance(spec, ProgramSpec):
            return f"The files of {spec.name} that hold it were not kept"
        return f"Only a new run of {spec.name} can give it"

    def cannot_read(self, pieces: list[Piece], why: str) -> str:
        missing = list(dict.fromkeys(name for piece in pieces for name in self.rereading.missing(piece)))
        last = {output["name"] for output in self.old.campaign["outputs"]}
        hints = [f"\n  {name} is now read in another way or at another place." for name in missing if name in last]
        now = {*self.campaign.returned_keys}
        dropped = [
            key for o in self.old.campaign["outputs"] if "of" not in o and (key := o.get("key", o["name"])) not in now
        ]
        for new in [name for name in missing if name not in last][: bool(dropped)]:
            old = self.match.renamed_keys.get(new, dropped[-1])
            hints.append(f'\n  If {new} is {old} under a new name, write {{ name = "{new}", key = "{old}" }}.')
        for field in [field for field in self.campaign.fields if field.name not in missing][:1]:
            hints.append(
                f'\n  The value of {field.name} at a place needs no run: give an output x, y and of = "{field.name}".'
            )
        return (
            f"{self.directory.root} has no {some(missing)} for {worth(pieces)}. "
            f"{why}.{''.join(hints[:MAX_CHANGES_SHOWN])}\n"
            "To make those runs again, at about that cost, pass --run-again. Until then nothing is spent, and "
            f"`mlmf result {self.directory.root}` gives the old outputs."
        )

    def notes(self) -> list[str]:
        """What is taken over, in sentences."""
        found = [f"{self.directory.manifest} is rebuilt"] * (self.is_rebuilt and bool(self.with_runs))
        found += [f"the model {name} takes over the runs of {was}" for name, was in self.renamed.items()]
        if not self.lacking[1] and not self.lacking[0]:
            found += [f"the output {new} takes over the runs of {old}" for new, old in self.match.renamed_keys.items()]
        if self.old.format == 1 and self.with_runs:
            found.append(
                "this release allows for jumps and tails that few runs have shown, so it may add runs to a finished "
                "campaign"
            )
        if parts := self.lacking[0]:
            missing = dict.fromkeys(name for part in parts for name in self.rereading.missing(part.piece))
            found.append(
                f"{some(missing)} will be read from the kept files of "
                f"{counted(sum(len(p.origins) for p in parts), 'run')}"
            )
        return found

    def warnings(self) -> list[str]:
        unused = f"this change leaves {worth(self.unused)} unused. They stay in the directory"
        return self.match.warnings + [unused] * bool(self.unused)
