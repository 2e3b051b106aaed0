"""What a directory records of its campaign."""

import json
import os
import shutil
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from mlmf_hpc.config.automatic import FOLLOWING_KEYS
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.catalogue import Catalogue
from mlmf_hpc.errors import InputError
from mlmf_hpc.messages import Message
from mlmf_hpc.models import stored_functions
from mlmf_hpc.models.sources import Sources
from mlmf_hpc.store import event_table, given_files
from mlmf_hpc.store.directory import TEMPORARY, Directory, write_whole
from mlmf_hpc.store.fingerprint import Fingerprint, definition
from mlmf_hpc.store.ledger import Ledger
from mlmf_hpc.store.names import Names, StoredModel
from mlmf_hpc.version import __version__

FORMAT = 3
# Larger files of a model are fingerprinted, but not copied into the directory. This keeps scripts and templates, and
# leaves out large grids and executables.
MAX_COPY_BYTES = 16 * 2**20
# A larger pickle of a notebook's functions, with the values that they read, is not stored.
MAX_FUNCTION_BYTES = 256 * 2**20
# The ledger has a copy of this much of the manifest.
COPIED: Any = {"campaign": {"outputs", "models"}, "variants": True, "fingerprint": True, "names": True}


class NoManifest(InputError):
    """campaign.json is missing or damaged."""


def returned_outputs(campaign: dict[str, Any]) -> list[dict[str, Any]]:
    """As `Campaign.returned`, from the keys that are stored."""
    return [output for output in campaign["outputs"] if not output.keys() & {"of", "any_above", "any_below"}]


def first_names(campaign: dict[str, Any], models: dict[str, dict[str, Any]]) -> Names:
    """Those of a directory in which nothing has been renamed."""
    outputs = returned_outputs(campaign)
    names = [output["name"] for output in outputs]
    stored = {}
    for model_name, model in models.items():
        stored[model_name] = StoredModel(
            name=model_name,
            columns={name: name for name in names},
            definitions={output["name"]: definition(model, output) for output in outputs},
            orders=[names],
        )
    return Names(models=stored, first_outputs=names)


def names_of(campaign: Campaign) -> Names:
    keys = campaign.flattened().model_dump(mode="json", exclude_defaults=True)
    return first_names(keys, {model["name"]: model for model in keys["models"]})


class Manifest(BaseModel):
    """The contents of campaign.json."""

    format: int = FORMAT
    version: str = __version__
    campaign: dict[str, Any]
    variants: list[dict[str, Any]] | None = None  # the models as its alternatives run them, if it has any
    fingerprint: Fingerprint
    folder: str  # where the campaign's relative paths start
    relative_folder: str  # the same, from the campaign directory
    file: str | None  # the campaign file's name in that folder
    site: dict[str, Any] | None = None
    names: Names

    @classmethod
    def of(cls, directory: Directory, campaign: Campaign, fingerprint: Fingerprint, site: Any = None) -> "Manifest":
        # What the user did not choose is left out, so that it can follow a later target.
        defaults = {"method": set(FOLLOWING_KEYS) - campaign.method.model_fields_set}
        variants = None
        if campaign.alternatives:
            variants = [model.model_dump(mode="json", exclude_none=True) for model in campaign.flattened().models]
        return cls(
            campaign=campaign.model_dump(mode="json", exclude_none=True, exclude=defaults),
            variants=variants,
            fingerprint=fingerprint,
            folder=str(campaign.folder),
            relative_folder=os.path.relpath(campaign.folder.resolve(), directory.root.resolve()),
            file=campaign.file.name if campaign.file else None,
            site=site,
            names=directory.names,
        )

    @property
    def models(self) -> list[dict[str, Any]]:
        """The keys of those that run."""
        return self.variants or self.campaign["models"]

    def write(self, directory: Directory) -> None:
        """That also migrates an earlier format. Its shards stay as they are, so a kill leaves either format.

        The ledger gets a copy of all that the campaign file could not restore.
        """
        ledger = Ledger(directory)
        copied = self.model_dump(mode="json", include=COPIED)
        last_entry = ledger.last("manifest") or {}
        last_copied = {key: last_entry.get(key) for key in copied}
        if json.dumps(copied) != json.dumps(last_copied):  # As text, so that the order of keys counts.
            ledger.append("manifest", **copied)
        current = self.model_copy(update={"format": FORMAT, "version": __version__})
        write_whole(directory.manifest, current.model_dump_json(indent=1).encode())

    @classmethod
    def read(cls, directory: Directory) -> "Manifest":
        try:
            keys = json.loads(directory.manifest.read_bytes())
            if keys["format"] > FORMAT:
                raise InputError(
                    f"{directory.root} has format {keys['format']}, and this release reads up to {FORMAT}; "
                    "upgrade mlmf-hpc"
                )
            if keys["format"] == 1:
                keys["names"] = first_names(keys["campaign"], keys["fingerprint"]["models"])
            return cls.model_validate(keys)
        except (FileNotFoundError, NotADirectoryError):
            if not _has_runs(directory):
                raise NoManifest(
                    Message(
                        "{root} is not a campaign directory; "
                        "give the one that `{mlmf run}` made, whose name usually ends in .mlmf",
                        root=directory.root,
                    )
                ) from None
        except (json.JSONDecodeError, UnicodeError, ValidationError, KeyError, TypeError, AttributeError):
            pass
        raise NoManifest(
            Message(
                "{manifest} is missing or damaged. "
                "No run is lost: `{mlmf run} FILE {--dir} {root}`, with the campaign file, rebuilds it",
                manifest=directory.manifest,
                root=directory.root,
            )
        )

    def naming(self, directory: Directory) -> Directory:
        """The directory, with its runs under this campaign's names."""
        return replace(directory, names=self.names)

    def stored_campaign(self, directory: Directory) -> Campaign:
        """The stored campaign. It uses the original model files if they can be found, and otherwise the copies."""
        folder = self._model_folder(directory)
        keys = dict(self.campaign)
        if "catalogue" in keys:
            keys["catalogue"] = Catalogue.model_validate(keys["catalogue"]).holding(event_table.read(directory))
        return Campaign._from_keys(keys, folder, None)

    def _model_folder(self, directory: Directory) -> Path:
        copied = []
        for model in self.models:
            names = self.fingerprint.models[model["name"]]["sources"]
            copied += [name for name in names if (directory.source / name).is_file()]
        beside = Path(os.path.normpath(directory.root.resolve() / self.relative_folder))
        for folder in (beside, Path(self.folder)):
            if folder.is_dir() and all((folder / name).exists() for name in copied):
                return folder
        return directory.source.absolute()


def _has_runs(directory: Directory) -> bool:
    return any(directory.shards.glob("*.h5"))


def is_begun(directory: Directory) -> bool:
    """Whether a campaign has been recorded here, even if its manifest has gone since."""
    return directory.manifest.exists() or _has_runs(directory)


def prepare(directory: Directory) -> None:
    """Make the directory, unless something else is in its place."""
    root = directory.root
    # These can be there before the manifest is.
    early = (directory.lock, directory.jobs, directory.catalogue, directory.grids, directory.ledger)
    try:
        root.mkdir(parents=True, exist_ok=True)
        others = [path for path in root.iterdir() if path not in early and not path.name.endswith(TEMPORARY)]
    except OSError as error:
        raise InputError(f"cannot make the campaign directory {root}: {error.strerror}; choose another") from None
    if directory.manifest in others:
        with suppress(NoManifest):
            Manifest.read(directory)
            return
    if others and not _has_runs(directory) and not Ledger(directory).last("manifest", "start"):
        raise InputError(f"{root} holds other files and no campaign; choose a new or empty directory")


def record(directory: Directory, campaign: Campaign, manifest: Manifest, sources: Sources) -> None:
    """Write the manifest, the catalogue and copies of the models' files."""
    given_files.record(directory, campaign)
    if campaign.catalogue:
        event_table.write(directory, campaign.catalogue.table)
    directory.functions.unlink(missing_ok=True)  # A kill must not leave the old functions under the new fingerprint.
    manifest.write(directory)
    directory.shards.mkdir(exist_ok=True)
    _copy_sources(directory, campaign, sources)
    _record_functions(directory, campaign)
    if campaign.file:
        copy(campaign.folder / campaign.file.name, directory.campaign_file)


def _copy_sources(directory: Directory, campaign: Campaign, sources: Sources) -> None:
    """Copy those files that lie inside the campaign's folder, and are small enough."""
    directory.source.mkdir(exist_ok=True)
    by_name = {}
    for of_model in sources.values():
        by_name.update(of_model)
    for name, source in by_name.items():
        is_inside = source.path == campaign.folder / name and ".." not in Path(name).parts and not os.path.isabs(name)
        size_bytes, _ = source.signature
        if source.path and is_inside and size_bytes <= MAX_COPY_BYTES:
            copy(source.path, directory.source / name)


def function_name(kind: str, table: str, model: str) -> str:
    """Among the stored functions, of one that an option or a scenario gives. No model's name holds a tab."""
    return "\t".join([kind, table, model])


def _record_functions(directory: Directory, campaign: Campaign) -> None:
    functions = {}
    for spec in campaign.models:
        function = getattr(spec, "python", None)
        if callable(function):
            functions[spec.name] = function
    for kind, tables in ("options", campaign.options), ("scenarios", campaign.scenarios):
        for name, changes in tables.items():
            for model, keys in changes.models.items():
                if callable(keys.get("python")):
                    functions[function_name(kind, name, model)] = keys["python"]
    if not functions:
        return
    try:
        data = stored_functions.packed(functions)
    except Exception:  # Any object can refuse to be pickled, in any way. Its campaign can still run in this process.
        return
    if len(data) <= MAX_FUNCTION_BYTES:
        write_whole(directory.functions, data)


def copy(original: Path, target: Path) -> None:
    if target.exists() and target.read_bytes() == original.read_bytes():
        return
    target.parent.mkdir(parents=True, exist_ok=True)
    write_whole(target, original.read_bytes())
    shutil.copymode(original, target)
