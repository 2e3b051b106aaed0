"""The files that a deck's keywords name and that not every run gets as a copy: outside the deck, or one event's."""

import codecs
import filecmp
import os
import re
import shutil
from collections.abc import Collection, Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from mlmf_hpc import text
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.errors import InputError, some
from mlmf_hpc.models.protocol import NAMED
from mlmf_hpc.models.rendering import Names, Templates
from mlmf_hpc.models.solvers.keywords import Keywords
from mlmf_hpc.models.template_folder import overwrite

# Each file is hashed when a campaign starts. The largest sets of synthetic hurricanes have some tens of thousands.
MAX_NAMED_FILES = 200_000
# In characters. It is well within the 256 that both solvers keep of a file's name.
_ALIAS_LENGTH = 100
# A file is text if this much of its start is, which binary numbers never are.
_HEAD_BYTES = 4096
_PLAIN_TEXT = re.compile(rb"[ -~\t\r\n]+")


class _Use(NamedTuple):
    key: str
    name: str  # as the run's deck has it
    by_event: bool


class NamedFiles:
    """`deck` is the user's, with the campaign's keywords, whose templates are not filled in."""

    def __init__(self, campaign: Campaign, deck: Keywords, templates: Templates) -> None:
        self._campaign = campaign
        self._deck = deck
        self._templates = templates
        self._texts = {key: value for key, value in deck.values.items() if deck.names_a_file(key)}
        columns = set(campaign.catalogue_columns)
        by_event = [key for key, value in self._texts.items() if columns & templates.variables(value)]
        self._by_event = {key: templates.compile(self._texts[key], self._place_of(key)) for key in by_event}

    def _place_of(self, key: str) -> str:
        return f"{self._templates.place}.keywords.{key}"

    def _uses(self) -> Iterator[_Use]:
        """Every name that a run may have, as far as that can be told before it is drawn."""
        for key, template in self._texts.items():
            names = self._templates.renderings(template, self._place_of(key), MAX_NAMED_FILES)
            for name in names:
                if name.strip() not in ("", "none"):
                    yield _Use(key, name, by_event=key in self._by_event)

    def _matches(self, key: str, name: str) -> list[Path]:
        """An event's file may also lie beside the campaign file, or beside the catalogue."""
        folders = [self._deck.folder]
        if key in self._by_event and self._campaign.catalogue:
            folders += [self._campaign.folder, (self._campaign.folder / self._campaign.catalogue.file).parent]
        spellings = name, name.replace("\\", "/")
        paths = dict.fromkeys(folder / spelling for folder in folders for spelling in spellings)
        return [path for path in paths if os.path.isfile(path)]

    def _only_match(self, use: _Use) -> Path | None:
        matches = self._matches(use.key, use.name)
        for other in matches[1:]:
            if not filecmp.cmp(matches[0], other, shallow=False):
                raise InputError(
                    f"{self._place_of(use.key)}: {use.name} could be {matches[0]} or {other}, which "
                    "differ; rename the one that the catalogue means"
                )
        return matches[0] if matches else None

    def _is_in_deck(self, path: Path) -> bool:
        return Path(os.path.normpath(path)).is_relative_to(os.path.normpath(self._deck.folder))

    def sources(self, may_be_missing: Collection[str]) -> dict[str, Path]:
        """Those outside the deck. Raises InputError if an event's is missing, unless its key `may_be_missing`."""
        outside = {}
        missing = []
        for use in self._uses():
            original = self._only_match(use)
            if original and not self._is_in_deck(original):
                outside[os.path.relpath(original, self._campaign.folder) + NAMED] = original
            elif not original and use.by_event and use.key not in may_be_missing:
                missing.append(use)
        if missing:
            raise InputError(
                f"{self._place_of(missing[0].key)}: the catalogue names files that do not exist: "
                f"{some(use.name for use in missing)}. They are looked for from the deck's folder, the campaign "
                "file's and the catalogue's"
            )
        return outside

    @cached_property
    def _of_events(self) -> set[str]:
        """The files that only some events need."""
        if not self._by_event:
            return set()
        of_events = set()
        of_every_run = set()
        for use in self._uses():
            if use.by_event:
                of_events.add(os.path.normpath(use.name))
            else:
                of_every_run.add(os.path.normpath(use.name))
        return of_events - of_every_run

    def of_other_events(self, names: Names) -> set[str]:
        """The files of the deck's folder that a run with these inputs does not need."""
        needed = {os.path.normpath(render(names)) for render in self._by_event.values()}
        return self._of_events - needed

    def bring(self, deck: Keywords, may_link: bool) -> None:
        """Put into a run's folder what its deck names. Only `overwrite` is safe for the original of a link."""
        changes: dict[str, str | None] = {}
        for key in filter(deck.names_a_file, deck.values):
            name = deck.values[key]
            if not name:
                changes[key] = None
                continue
            needs_alias = _needs_alias(name)
            if not needs_alias and (deck.folder / name).exists():
                continue
            matches = self._matches(key, name)
            if not matches:
                continue
            if needs_alias:
                name = _alias(key, matches[0])
                changes[key] = name
            _place(matches[0], deck.folder / name, as_link=needs_alias and may_link)
        deck.set(changes)
        _repair_text_files(deck)


def _needs_alias(name: str) -> bool:
    is_outside = os.path.isabs(name) or ".." in Path(name).parts
    return is_outside or "\\" in name or "#" in name  # To a solver, # begins a comment.


def _place(original: Path, target: Path, as_link: bool) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    if as_link:
        target.symlink_to(original.absolute())
    else:
        shutil.copyfile(original, target)


def _repair_text_files(deck: Keywords) -> None:
    for key in filter(deck.names_a_file, deck.values):
        path = deck.file(key)
        if path and _is_text_that_fortran_misreads(path):
            overwrite(path, text.decode(path.read_bytes()).encode())


def _is_text_that_fortran_misreads(path: Path) -> bool:
    """Whether it has a byte-order mark, or lines that end in a carriage return alone."""
    with suppress(OSError), path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
        unmarked = head.removeprefix(codecs.BOM_UTF8)
        if _PLAIN_TEXT.fullmatch(unmarked):
            return unmarked != head or bool(re.search(rb"\r[^\r\n]", head))
    return False


def _alias(key: str, original: Path) -> str:
    """A name that messages can be traced by, and that a solver reads whole: it stops at a space."""
    return f"{key}-" + re.sub(r"[^\w.-]", "_", original.name, flags=re.ASCII)[-_ALIAS_LENGTH:]
