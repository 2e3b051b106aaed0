"""The name by which a campaign's jobs are found in the queue. A directory keeps it if moved, and no copy has it."""

import hashlib
import json
import os
import secrets
import shutil
from contextlib import suppress

from mlmf_hpc.store.directory import Directory, write_whole
from mlmf_hpc.store.ledger import Ledger


def job_name(directory: Directory, driver: bool = False) -> str:
    name = _stored_name(directory) or _name_of_path(directory)
    if driver:
        return f"{name}-d"
    return name


def _name_of_path(directory: Directory) -> str:
    """Releases 0.1 and 0.2 named all jobs so."""
    digest = hashlib.sha256(os.fsencode(directory.root.resolve())).hexdigest()[:8]
    return f"mlmf-{digest}"


def _stored_name(directory: Directory) -> str | None:
    """None if there is none, or if it was copied from a directory that is still there."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        text = directory.job_name.read_bytes()
        stored = json.loads(text)
        if stored["inode"] == directory.root.stat().st_ino or stored["path"] == str(directory.root.resolve()):
            return str(stored["name"])
        original = Directory(directory.root / stored["path"]).job_name
        if not original.exists() or original.read_bytes() != text:  # It was moved from another file system.
            return str(stored["name"])
    return None


def establish(directory: Directory, ledger: Ledger) -> str:
    """Store the name in a locked directory, and return it."""
    name = _stored_name(directory)
    if not name and not directory.job_name.exists():
        earlier_names = {entry.get("job_name") for entry in ledger.all("start")}
        if _name_of_path(directory) in earlier_names or ledger.last("submit"):
            name = _name_of_path(directory)
    if not name:
        name = f"mlmf-{secrets.token_hex(4)}"
        shutil.rmtree(directory.orders, ignore_errors=True)  # Any are those of the original's jobs.
    stored = {"name": name, "inode": directory.root.stat().st_ino, "path": str(directory.root.resolve())}
    directory.jobs.mkdir(exist_ok=True)
    write_whole(directory.job_name, json.dumps(stored).encode())
    return name
