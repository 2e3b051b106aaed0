"""Running a command in an Apptainer image."""

import hashlib
import os
import re
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path

from mlmf_hpc.errors import InputError


def find_apptainer(place: str) -> str:
    program = shutil.which("apptainer") or shutil.which("singularity")
    if not program:
        raise InputError(
            f"{place}.container needs apptainer on the PATH; install it, or load it in the site's prologue"
        )
    return program


def words_before(image: Path, workdir: Path, folders: Iterable[Path], gpus: int, place: str) -> list[str]:
    """The words before a command that runs in this image. It starts in `workdir`, and sees these folders too."""
    words = [find_apptainer(place), "exec"]
    if gpus:
        words.append("--nv")
    for folder in dict.fromkeys([workdir, *folders]):
        if re.search("[,:]", str(folder)):
            raise InputError(
                f"{place}.container: Apptainer cannot mount {folder}, which has a comma or colon; rename it"
            )
        words += ["--bind", str(folder)]
    return [*words, "--pwd", str(workdir), str(image)]


def environment(host: Mapping[str, str], ours: Mapping[str, str]) -> dict[str, str]:
    """Apptainer's own, such that `ours` arrive as they are, and beat the image's. Apptainer keeps the host's paths."""
    variables = dict(host)
    for prefix in "APPTAINER", "SINGULARITY":
        variables[f"{prefix}_NO_EVAL"] = "1"
        variables |= {f"{prefix}ENV_{name}": value for name, value in ours.items()}
    return variables


def source_of(image: Path, place: str) -> Path | str:
    """What is fingerprinted: an image's file, or a digest of a sandbox's files and links."""
    if image.is_file():
        return image
    if not image.is_dir():
        raise InputError(
            f"{place}.container: there is no file or sandbox {image}; an image is fingerprinted, so fetch it first "
            "with `apptainer pull`"
        )
    digest = hashlib.sha256()
    for parent, folders, files in os.walk(image):
        folders.sort()
        for name in sorted(folders + files):
            path = Path(parent, name)
            digest.update(os.fsencode(path.relative_to(image)) + b"\0" + _contents_digest(path))
    return digest.hexdigest()


def _contents_digest(path: Path) -> bytes:
    if path.is_symlink():
        return os.fsencode(os.readlink(path))
    if not path.is_file() or not os.access(path, os.R_OK):  # A run cannot read it either.
        return b""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()
