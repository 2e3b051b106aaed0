"""Seeing that a model's files stay the same from before a batch until after it."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from mlmf_hpc.errors import ModelError, some
from mlmf_hpc.messages import Message
from mlmf_hpc.models.sources import Source


class SourceCheck(NamedTuple):
    can_store: bool
    error: ModelError | None = None  # without one, runs that cannot be stored are simply made again


class SourceWatch:
    """Call `begin` before each batch, and `end` after it."""

    def __init__(self, sources: Mapping[str, Source]) -> None:
        self._sources = sources
        self._signatures: dict[str, tuple[int, int] | None] = {}
        self._written_last_time: set[str] = set()

    def begin(self) -> ModelError | None:
        """The reason why the batch must not run, if there is one."""
        self._signatures = {name: source.present_signature() for name, source in self._sources.items()}
        written = [name for name, source in self._sources.items() if self._signatures[name] != source.signature]
        return self._error(written)

    def end(self, runs: int) -> SourceCheck:
        written = {
            name for name, source in self._sources.items() if source.present_signature() != self._signatures[name]
        }
        error = self._error(sorted(written))
        if error:
            return SourceCheck(can_store=False, error=error)
        # A file that was written and is the same again may have differed between two runs of the batch. Imported code
        # is read only once, and a file that is written during every batch is the model's own doing.
        doubtful = [name for name in written - self._written_last_time if not self._is_imported(name)]
        self._written_last_time = written
        return SourceCheck(can_store=runs <= 1 or not doubtful)

    def _is_imported(self, name: str) -> bool:
        code = self._sources[name].code
        return code is not None and name in code.imported

    def _error(self, suspects: Iterable[str]) -> ModelError | None:
        changed = [name for name in suspects if self._sources[name].has_changed()]
        if not changed:
            return None
        return ModelError(
            Message(
                "{files} changed while the campaign ran, so the runs in progress were not stored. Undo that, or "
                "resume with {--accept-changed-code}. If the file cannot affect results, such as a log, list it in "
                "the model's untracked",
                files=some(changed),
            )
        )
