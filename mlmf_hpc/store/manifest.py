"""What a directory records of its campaign, and whether another campaign may continue it."""

import json
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.models import ModelSpec
from mlmf_hpc.errors import InputError
from mlmf_hpc.models.sources import Sources
from mlmf_hpc.store.directory import TEMPORARY, Directory, replacing
from mlmf_hpc.version import __version__

FORMAT = 1
# Larger files of a model are fingerprinted, but not copied into the directory.
MAX_COPY_BYTES = 16 * 2**20


class Fingerprint(BaseModel):
    """What decides the stored numbers. Keys at their defaults are left out, so new keys change nothing."""

    samples: dict[str, Any]
    models: dict[str, dict[str, Any]]

    @classmethod
    def of(cls, campaign: Campaign, sources: Sources) -> "Fingerprint":
        keys = campaign.model_dump(mode="json", exclude_defaults=True)
        samples = {
            "seed": campaign.seed,
            "inputs": keys.get("inputs", {}),
            "dependence": keys.get("dependence", []),
            "events": {str(position): event for position, event in enumerate(keys.get("events", []))},
            "outputs": list(campaign.output_names),
            "method": {"sampler": "saltelli" if campaign.target.sensitivity else campaign.method.sampler},
        }
        models = {
            spec.name: {key: value for key, value in model.items() if key not in _left_out(spec)}
            | {"by_level": _by_level(campaign, spec)}
            | {"sources": {name: source.digest for name, source in sources[spec.name].items()}}
            for spec, model in zip(campaign.models, keys["models"], strict=True)
        }
        return cls(samples=samples, models=models)

    def remembering(self, old: "Fingerprint") -> "Fingerprint":
        """A model or a level that is left out for now keeps its runs, so it keeps its fingerprint."""
        models = old.models | self.models
        for name in old.models.keys() & self.models.keys():
            models[name] = models[name] | {"by_level": old.models[name]["by_level"] | models[name]["by_level"]}
        return Fingerprint(samples=self.samples, models=models)

    def sample_changes(self, new: "Fingerprint") -> list[str]:
        return list(_changes(self.samples, new.samples, ""))

    def code_changes(self, new: "Fingerprint", model: str) -> list[str]:
        before, after = dict(self.models[model]), dict(new.models[model])
        old_files, new_files = before.pop("sources"), after.pop("sources")
        # A level that only one of the two has is no change.
        shared = before["by_level"].keys() & after["by_level"].keys()
        for keys in (before, after):
            keys["by_level"] = {level: keys["by_level"][level] for level in sorted(shared)}
        edited = [name for name in old_files | new_files if old_files.get(name) != new_files.get(name)]
        changes = [*_changes(before, after, ""), *(f"{name} has changed" for name in edited)]
        return [f"model {model}: {change}" for change in changes]


def _left_out(spec: ModelSpec) -> set[str]:
    return {*spec.operational, *(key.partition(".")[0] for key in spec.by_level())}


def _by_level(campaign: Campaign, spec: ModelSpec) -> dict[str, Any]:
    settings = {key: values for key, values in spec.by_level().items() if key not in spec.operational}
    return {
        str(level): {key: values[step] for key, values in settings.items()}
        for step, level in enumerate(campaign.levels_of(spec))
    }


def _changes(before: Any, after: Any, place: str) -> Iterator[str]:
    if isinstance(before, dict) and isinstance(after, dict):
        for key in before | after:
            yield from _changes(before.get(key), after.get(key), f"{place}.{key}".lstrip("."))
    elif before != after:
        was, now = ("not set" if value is None else json.dumps(value)[:200] for value in (before, after))
        yield f"{place} was {was} and is now {now}"


class Manifest(BaseModel):
    format: int = FORMAT
    version: str = __version__
    campaign: dict[str, Any]
    fingerprint: Fingerprint
    folder: str  # where the campaign's relative paths start
    relative_folder: str  # the same, from the campaign directory
    file: str | None  # the campaign file's name in that folder
    site: dict[str, Any] | None = None

    @classmethod
    def read(cls, directory: Directory) -> "Manifest":
        try:
            keys = json.loads(directory.manifest.read_bytes())
            if keys["format"] > FORMAT:
                raise InputError(
                    f"{directory.root} has format {keys['format']}, and this release reads up to {FORMAT}; "
                    "upgrade mlmf-hpc"
                )
            return cls.model_validate(keys)
        except (FileNotFoundError, NotADirectoryError):
            raise InputError(
                f"{directory.root} is not a campaign directory; give the one that `mlmf run` made, "
                "whose name usually ends in .mlmf"
            ) from None
        except (json.JSONDecodeError, UnicodeError, ValidationError, KeyError, TypeError):
            raise InputError(f"{directory.manifest} is damaged; restore it from a copy") from None

    def stored_campaign(self, directory: Directory) -> Campaign:
        """With its models where they are now, or else with the directory's own copy of them."""
        names = [
            name for model in self.campaign["models"] for name in self.fingerprint.models[model["name"]]["sources"]
        ]
        copied = [name for name in names if (directory.source / name).is_file()]
        beside = Path(os.path.normpath(directory.root.resolve() / self.relative_folder))
        for folder in (beside, Path(self.folder)):
            if folder.is_dir() and all((folder / name).exists() for name in copied):
                break
        else:
            folder = directory.source.absolute()
        return Campaign._from_keys(self.campaign, folder, None)


def prepare(directory: Directory) -> None:
    """Make the directory, unless something else is in its place."""
    root = directory.root
    try:
        root.mkdir(parents=True, exist_ok=True)
        others = [
            p for p in root.iterdir() if p not in (directory.lock, directory.jobs) and not p.name.endswith(TEMPORARY)
        ]
    except OSError as error:
        raise InputError(f"cannot make the campaign directory {root}: {error.strerror}; choose another") from None
    if directory.manifest in others:
        Manifest.read(directory)
    elif others:
        raise InputError(f"{root} holds other files and no campaign; choose a new or empty directory")


def record(directory: Directory, campaign: Campaign, fingerprint: Fingerprint, sources: Sources, site: Any) -> None:
    earlier = Manifest.read(directory).file if directory.manifest.exists() else None
    manifest = Manifest(
        campaign=campaign.model_dump(mode="json", exclude_none=True),
        fingerprint=fingerprint,
        folder=str(campaign.folder),
        relative_folder=os.path.relpath(campaign.folder.resolve(), directory.root.resolve()),
        file=campaign.file.name if campaign.file else earlier,
        site=site,
    )
    with replacing(directory.manifest) as file:
        file.write(manifest.model_dump_json(indent=1).encode())
    directory.shards.mkdir(exist_ok=True)
    directory.source.mkdir(exist_ok=True)
    for name, source in {name: source for files in sources.values() for name, source in files.items()}.items():
        inside = source.path == campaign.folder / name and ".." not in Path(name).parts and not os.path.isabs(name)
        if source.path and inside and source.signature[0] <= MAX_COPY_BYTES:
            copy(source.path, directory.source / name)


def copy(original: Path, target: Path) -> None:
    if target.exists() and target.read_bytes() == original.read_bytes():
        return
    target.parent.mkdir(parents=True, exist_ok=True)
    with replacing(target) as file:
        file.write(original.read_bytes())
    shutil.copymode(original, target)
