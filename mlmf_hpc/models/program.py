"""A model that is a program: make its folder, run it, and read what it wrote."""

import json
import os
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.models import ProgramSpec
from mlmf_hpc.config.readers import Reader
from mlmf_hpc.errors import InputError
from mlmf_hpc.models import launching, readers, user_code
from mlmf_hpc.models.mentions import mentioned_files
from mlmf_hpc.models.protocol import Loaded, RunFailure
from mlmf_hpc.models.rendering import Names, Templates, is_template
from mlmf_hpc.models.template_folder import TemplateFolder

INPUTS = "inputs.json"


class Program:
    """Making one finds every mistake that needs no run. Solvers refine `adjust`, `judge` and `read`."""

    default_file = "outputs.json"
    logs: tuple[str, ...] = ()

    def __init__(self, campaign: Campaign, spec: ProgramSpec, words: Sequence[Any], template: str | None) -> None:
        self.campaign, self.spec, self.place = campaign, spec, campaign.place(spec)
        self.templates = Templates(campaign, spec)
        self.readers = {output.name: self._reader(output.name, output.place) for output in campaign.outputs}
        self._template = template
        stale = {INPUTS, launching.STDOUT, launching.STDERR, self.default_file, *self.logs}
        stale |= {os.path.normpath(reader.file or "") for reader in self.readers.values()}
        if spec.link and not template:
            raise InputError(f"{self.place}.link names files of the template folder, so it needs template")
        self._folder = (
            TemplateFolder(campaign.folder / template, spec.link, stale, self.templates) if template else None
        )
        self._given = [str(word) for word in words]
        self._launcher = [str(word) for word in spec.launcher or launching.DEFAULT_LAUNCHER] if spec.mpi else []
        compile_ = self.templates.compile
        self._before = [compile_(word, f"{self.place}.launcher") for word in self._launcher[1:]]
        self._words = [compile_(word, f"{self.place}.command") for word in words]
        self._variables = {key: compile_(v, f"{self.place}.environment.{key}") for key, v in spec.environment.items()}
        self._programs: dict[tuple[str, str | None], str] = {}
        self._hooks: dict[str, Callable[..., Any]] = {}

    def _reader(self, name: str, place: tuple[float, ...] | None) -> Reader:
        reader = self.spec.outputs.get(name, Reader()).over(self.spec.reader)
        return self.complete(reader.over(Reader(file=self.default_file)), name, place)

    def complete(self, reader: Reader, name: str, place: tuple[float, ...] | None) -> Reader:
        """An output's reader with its defaults filled in, once it has been checked."""
        where = f"{self.place}: the reader of {name}"
        if reader.quantity:
            raise InputError(f"{where} has quantity, which is for xbeach and sfincs; use variable")
        if reader.coordinates:
            reader = reader.over(Reader(at=place))
        if len(reader.at or ()) != len(reader.coordinates or ()):
            raise InputError(f"{where} needs both at and coordinates, with one entry each for a line and two for a map")
        return reader

    def _references(self) -> dict[str, Any]:
        return {key: hook for key, hook in (("prepare", self.spec.prepare), ("read", self.spec.read)) if hook}

    def sources(self) -> dict[str, Path | str]:
        if not self.spec.prepare:
            self.templates.warn_of_unused()
        folder, found = self.campaign.folder, dict[str, Path | str]()
        for name in self._folder.files if self._folder else ():
            name = os.path.normpath(f"{self._template}/{name}")
            found[name] = folder / name
        names = [*mentioned_files([*self._given, *map(str, self.spec.environment.values())], folder)]
        # A program elsewhere is the site's, and may differ from site to site.
        if not os.path.isabs(program := self._given[0]) and os.path.isfile(folder / program):
            names.append(os.path.normpath(program))
        found |= {name: folder / name for name in names}
        if not is_template(self._given[0]) and not os.path.isabs(self._given[0]):
            self._own(self._given[0])
        for key, hook in self._references().items():
            files = user_code.sources(hook, folder, f"{self.place}.{key}")
            found |= {name if isinstance(content, Path) else key: content for name, content in files.items()}
        return found

    def _own(self, word: str) -> str | None:
        """The program's path if it is beside the campaign file or in the template, and None for a search."""
        if os.path.isfile(beside := self.campaign.folder / word) and ("/" in word or os.access(beside, os.X_OK)):
            return launching.locate(str(beside), None, self.place)
        if self._folder and os.path.normpath(word) in self._folder.files and "/" in word:
            return word
        if "/" in word:
            raise InputError(f"{self.place}: there is no program {beside}; check its path, or build it first")
        return None

    def _program(self, word: str, search_path: str | None) -> str:
        if (word, search_path) not in self._programs:
            self._programs[word, search_path] = self._own(word) or launching.locate(word, search_path, self.place)
        return self._programs[word, search_path]

    @cached_property
    def _environment(self) -> dict[str, str]:
        return launching.environment(self.spec.cores, self._launcher[0] if self._launcher else None)

    def load(self) -> Loaded:
        search_path = str(self.spec.environment.get("PATH", "")) or None
        for word in (*self._launcher[:1], self._given[0]):
            if not is_template(word) and not is_template(search_path or ""):
                self._program(word, search_path)
        self._hooks = {key: user_code.load(hook, self.campaign.folder) for key, hook in self._references().items()}
        readers.warm_up(self.readers.values())
        return Loaded(self._run, frozenset({"seed", "workdir", "echo"}))

    def _run(self, inputs: Mapping[str, float], level: int, seed: int, workdir: Path, echo: bool) -> Any:
        names = self.templates.names(inputs, level, seed)
        if self._folder:
            self._folder.fill(workdir, names)
        with open(f"{workdir}/{INPUTS}", "xb", buffering=0) as file:
            file.write(json.dumps({"level": level, "seed": seed, "inputs": inputs}).encode())
        self.adjust(workdir, names)
        if "prepare" in self._hooks:
            self._hooks["prepare"](inputs, level, workdir)
        program, *arguments = (word(names) for word in self._words)
        own = {key: value(names) for key, value in self._variables.items()}
        words = [*(word(names) for word in self._before), self._program(program, own.get("PATH")), *arguments]
        if self._launcher:
            words = [self._program(self._launcher[0], own.get("PATH")), *launching.placement(self._launcher[0]), *words]
        code = launching.launch(words, workdir, self._environment | own, echo)
        return self.outcome(workdir, code, inputs, level)

    def outcome(self, workdir: Path, code: int, inputs: Mapping[str, float], level: int) -> Any:
        with readers.Folder(workdir) as folder:
            self.judge(folder, code)
            if "read" in self._hooks:
                return self._hooks["read"](inputs, level, workdir)
            return {name: self.read(folder, reader, name) for name, reader in self.readers.items()}

    def adjust(self, workdir: Path, names: Names) -> None:
        """Change the run's folder, after the template was copied."""

    def judge(self, folder: readers.Folder, code: int) -> None:
        """Raise RunFailure unless the run went well."""
        if code:
            said = launching.tail(folder.path / launching.STDERR) or launching.tail(folder.path / launching.STDOUT)
            hints = [
                f"\n{word} is not in the run's folder; write {{{{ folder }}}}/{word}"
                for word in self._given[1:]
                if os.path.isfile(self.campaign.folder / word) and not os.path.exists(folder.path / word)
            ]
            output = f"; its last output was:\n{said}" if said else ""
            raise RunFailure(f"it {launching.describe_exit(code)}{output}{''.join(hints)}")

    def read(self, folder: readers.Folder, reader: Reader, name: str) -> float:
        return folder.read(reader, name)
