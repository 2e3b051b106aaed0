"""The directory's own copy of the catalogue, so that results never depend on the user's file being there."""

import json
import zipfile

import numpy as np

from mlmf_hpc.errors import InputError
from mlmf_hpc.messages import Message
from mlmf_hpc.sampling.catalogue import EventTable
from mlmf_hpc.store.directory import Directory, replacing


def write(directory: Directory, table: EventTable) -> None:
    about = json.dumps({"names": list(table.columns), "labels": table.labels, "whole": table.whole}).encode()
    with replacing(directory.catalogue) as file:
        np.savez(file, about=np.frombuffer(about, np.uint8), values=np.array(list(table.columns.values())))


def read(directory: Directory) -> EventTable:
    try:
        with np.load(directory.catalogue) as file:
            about = json.loads(file["about"].tobytes())
            columns = dict(zip(about["names"], file["values"], strict=True))
            return EventTable(columns=columns, labels=about["labels"], whole=tuple(about["whole"]))
    except (OSError, EOFError, ValueError, KeyError, zipfile.BadZipFile):
        raise InputError(
            Message(
                "{catalogue} is missing or damaged; `{mlmf run}` with the campaign file writes it again",
                catalogue=directory.catalogue,
            )
        ) from None
