"""What running a campaign in a directory would do to the runs that are stored there. Nothing here writes."""

from dataclasses import replace
from functools import cached_property

from mlmf_hpc.analysis.stored_campaign import StoredCampaign
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.models import ProgramSpec
from mlmf_hpc.control import leftovers
from mlmf_hpc.control.matching import Consent, Match, returned_keys
from mlmf_hpc.control.rebuilding import rebuilt
from mlmf_hpc.control.rereading import Lacking, Rereading
from mlmf_hpc.errors import some
from mlmf_hpc.execution.batch import Context
from mlmf_hpc.formatting import counted
from mlmf_hpc.messages import Message
from mlmf_hpc.models.sources import Sources
from mlmf_hpc.store.directory import Directory
from mlmf_hpc.store.fingerprint import Fingerprint
from mlmf_hpc.store.ledger import Ledger, unpack
from mlmf_hpc.store.manifest import Manifest, NoManifest
from mlmf_hpc.store.runs import Piece, Store

# The most differences that a message lists: enough to show the cause, and still readable.
MAX_CHANGES_SHOWN = 10


def _runs_and_hours(pieces: list[Piece]) -> str:
    runs = sum(piece.stop - piece.start - piece.reused for piece in pieces)
    hours = sum(piece.core_seconds for piece in pieces) / 3600
    shown_hours = f"{hours:,.0f}" if hours >= 100 else f"{hours:.2g}"
    return f"{counted(runs, 'run')} that took {shown_hours} core-hours"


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
        self.code_changes = {
            name: lines for name, lines in self.match.changes.items() if self.match.was[name] in self.with_runs
        }
        self.renamed = {name: was for name, was in self.match.was.items() if name != was}

    @property
    def code_change_lines(self) -> list[str]:
        return [line for lines in self.code_changes.values() for line in lines]

    def _seen_as(self, directory: Directory) -> Store:
        # Dictionaries are equal in any order, and that of the outputs matters.
        if repr(directory.names) == repr(self._stored.directory.names):
            return self._stored
        return Store(directory)

    @cached_property
    def _before(self) -> Store:
        return self._seen_as(replace(self.directory, names=self.match.before()))

    @cached_property
    def store(self) -> Store:
        return self._seen_as(self.directory)

    @cached_property
    def rereading(self) -> Rereading:
        return Rereading(Context(self.campaign.flattened(), self.directory.absolute(), self._sources))

    @cached_property
    def lacking(self) -> Lacking:
        before = self._before
        fidelities = set(self.campaign.flattened().fidelities())
        has_new_names = self.match.names != self.old.names
        lacking: list[Piece] = []
        for column, pieces in before.pieces.items():
            if has_new_names and column.fidelity in fidelities and pieces:
                for gap in self.store.gaps(column, pieces[-1].stop):
                    lacking += before.within(column, gap.start, gap.stop)
        return self.rereading.split(before, lacking)

    @cached_property
    def unused(self) -> list[Piece]:
        """The runs that the last estimate used, and that the next would not."""
        if self._other_samples:
            return [piece for pieces in self._stored.pieces.values() for piece in pieces]
        ledger = Ledger(self.directory)
        last_plan = ledger.last("plan") or {"lengths": []}
        used = self._before.available(unpack(last_plan.get("runs") or last_plan["lengths"]))
        following = StoredCampaign(self.campaign, self._before, ledger).ordered_runs()
        if not self._consent.accept_changed_code:
            following = {column: n for column, n in following.items() if column.model not in self.code_changes}
        unused: list[Piece] = []
        for column, length in used.items():
            still_used = following.get(column, 0)
            if length > still_used:
                unused += self._before.within(column, still_used, length)
        unused += [piece for piece in self.lacking.unreadable if piece.shard.column in following]
        return unused

    @cached_property
    def _other_samples(self) -> list[str]:
        return self.old.fingerprint.sample_changes(Fingerprint.of(self.campaign, self._sources))

    @property
    def is_renaming(self) -> bool:
        return self.match.names.to_stored != self.old.names.to_stored or self.match.announced() != self.old.names

    def refusal(self) -> str | None:
        root = self.directory.root
        if self._other_samples:
            # Refuse even with no run stored, since a dead driver's workers may be about to store some.
            return self._refusal_of_other_samples()
        if self.code_changes and not self._consent.accept_changed_code:
            return self._refusal_of_other_code()
        unreadable = self.lacking.unreadable
        if unreadable and not self._consent.run_again:
            return self.cannot_read(unreadable, self._why_not_kept(unreadable))
        if self.is_renaming and leftovers.may_be_at_work(self.directory):
            return Message(
                "{root} has runs in jobs of their own, which know nothing of the new models or outputs; "
                "let them finish with `{mlmf resume} {root}`, or end them with `{mlmf cancel} {root}`",
                root=root,
            )
        return None

    def _refusal_of_other_samples(self) -> str:
        root = self.directory.root
        differences = self._other_samples
        message = Message(
            "{root} holds runs of a different campaign:{differences}\n"
            "Undo that, or start afresh in another directory ({--dir})",
            root=root,
            differences=_listed(differences),
        )
        if self.unused:
            message += f", which leaves its {_runs_and_hours(self.unused)} unused"
        message += "."
        if all(line.startswith(("inputs", "dependence", "events", "catalogue")) for line in differences):
            message += Message(
                " `{mlmf result} {root} {--inputs} FILE` gives results for other inputs from the stored runs.",
                root=root,
            )
        return message

    def _refusal_of_other_code(self) -> str:
        outdated: list[Piece] = []
        for column, pieces in self._before.pieces.items():
            if column.model in self.code_changes:
                outdated += pieces
        return Message(
            "{root} holds runs made with other model code:{changes}\n"
            "If every stored run would give the same numbers now (say, a crash was fixed), pass "
            "{--accept-changed-code}. Otherwise {--run-again} replaces {runs}.{advice}",
            root=self.directory.root,
            changes=_listed(self.code_change_lines),
            runs=_runs_and_hours(outdated),
            advice=self._advice_on_logs(),
        )

    def _advice_on_logs(self) -> str:
        for name in self.code_changes:
            files = [file for file, source in self._sources[name].items() if source.path and not source.code]
            if self.match.edited_sources.get(name, set()).intersection(files):
                return " If a file cannot affect results, such as a log, list it in the model's untracked."
        return ""

    def _why_not_kept(self, pieces: list[Piece]) -> str:
        spec = self.campaign.flattened().model(pieces[0].shard.column.model)
        if isinstance(spec, ProgramSpec):
            return f"The files of {spec.name} that hold it were not kept"
        return f"Only a new run of {spec.name} can give it"

    def cannot_read(self, pieces: list[Piece], why: str) -> str:
        missing = list(dict.fromkeys(name for piece in pieces for name in self.rereading.missing(piece)))
        hints = self._hints(missing)
        return Message(
            "{root} has no {missing} for {runs}. {why}.{hints}\n"
            "To make those runs again, at about that cost, pass {--run-again}. "
            "Until then nothing is spent, and `{mlmf result} {root}` gives the old outputs.",
            root=self.directory.root,
            missing=some(missing),
            runs=_runs_and_hours(pieces),
            why=why,
            hints=_listed(hints),
        )

    def _hints(self, missing: list[str]) -> list[str]:
        """Why these outputs count as new, and how the user may get them without new runs."""
        old_names = {output["name"] for output in self.old.campaign["outputs"]}
        hints = [f"{name} is now read in another way or at another place." for name in missing if name in old_names]
        present_keys = set(self.campaign.returned_keys)
        dropped_keys = [key for key in returned_keys(self.old) if key not in present_keys]
        new_names = [name for name in missing if name not in old_names]
        if new_names and dropped_keys:
            new = new_names[0]
            old = self.match.renamed_keys.get(new, dropped_keys[-1])
            hints.append(f'If {new} is {old} under a new name, write {{ name = "{new}", key = "{old}" }}.')
        stored_fields = [field.name for field in self.campaign.fields if field.name not in missing]
        if stored_fields:
            field = stored_fields[0]
            hints.append(f'The value of {field} at a place needs no run: give an output x, y and of = "{field}".')
        return hints

    def notes(self) -> list[str]:
        """What is taken over, in sentences."""
        notes = []
        if self.is_rebuilt and self.with_runs:
            notes.append(f"{self.directory.manifest} is rebuilt")
        notes += [f"the model {name} takes over the runs of {was}" for name, was in self.renamed.items()]
        parts = self.lacking.readable
        if not parts and not self.lacking.unreadable:
            notes += [f"the output {new} takes over the runs of {old}" for new, old in self.match.renamed_keys.items()]
        if self.old.format == 1 and self.with_runs:
            notes.append(
                "this release allows for jumps and tails that few runs have shown, so it may add runs to a finished "
                "campaign"
            )
        if parts:
            missing = dict.fromkeys(name for part in parts for name in self.rereading.missing(part.piece))
            runs = sum(len(part.origins) for part in parts)
            notes.append(f"{some(missing)} will be read from the kept files of {counted(runs, 'run')}")
        return notes

    def warnings(self) -> list[str]:
        warnings = list(self.match.warnings)
        if self.unused:
            warnings.append(f"this change leaves {_runs_and_hours(self.unused)} unused. They stay in the directory")
        return warnings
