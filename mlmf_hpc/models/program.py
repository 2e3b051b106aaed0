"""A model that is a program: make its folder, run it, and read what it wrote."""

import json
import os
import tempfile
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.models import ProgramSpec
from mlmf_hpc.config.readers import Reader
from mlmf_hpc.errors import InputError
from mlmf_hpc.estimators.columns import Fidelity
from mlmf_hpc.fields.grid import Field, GridError
from mlmf_hpc.models import containers, launching, readers, user_code, wrappers
from mlmf_hpc.models.mentions import mentioned_files
from mlmf_hpc.models.protocol import BEGUN, CORRECTED, SUSPECTED, Loaded, RunFailure
from mlmf_hpc.models.readers import keys as reader_keys
from mlmf_hpc.models.readers import recognition
from mlmf_hpc.models.rendering import Names, Render, Templates, is_template
from mlmf_hpc.models.template_folder import TemplateFolder
from mlmf_hpc.variables import THREAD_LIMITS

INPUTS = "inputs.json"


class Program:
    """Runs an external program as a model. Creating one checks all that can be checked without a run.

    Subclasses for solvers override `adjust`, `judge` and `read`.
    """

    default_file = "outputs.json"
    logs: tuple[str, ...] = ()
    reads_its_deck = False  # reading an output needs the run's input files too

    def __init__(self, campaign: Campaign, spec: ProgramSpec, words: Sequence[Any], template: str | None) -> None:
        self.campaign = campaign
        self.spec = spec
        self.place = campaign.place(spec)
        self.templates = Templates(campaign, spec)
        self.fields = {output.name for output in campaign.fields}
        self._units = {output.name: output.units for output in campaign.returned}
        self.keys = dict(zip(campaign.returned_names, campaign.returned_keys, strict=True))
        self.readers = {output.name: self._reader(output.name, output.place) for output in campaign.returned}
        self._template = template
        self._folder = self._template_folder()

        self._command_words = [str(word) for word in words]
        self._launcher_words: list[str] = []
        if spec.mpi:
            self._launcher_words = [str(word) for word in spec.launcher or wrappers.DEFAULT_LAUNCHER]
        self._option_templates = [self._compile(word, "launcher") for word in self._launcher_words[1:]]
        self._command_templates = [self._compile(word, "command") for word in words]
        self._variable_templates = {
            key: self._compile(value, f"environment.{key}") for key, value in spec.environment.items()
        }

        self._needs = {level: campaign.needs(Fidelity(spec.name, level)) for level in campaign.levels_of(spec)}
        self._programs: dict[tuple[str, str | None], str] = {}  # paths, by word and search path
        self._environments: dict[int, dict[str, str]] = {}  # by the number of cores
        self._hooks: dict[str, Callable[..., Any]] = {}

    def _compile(self, text: Any, key: str) -> Render:
        return self.templates.compile(text, f"{self.place}.{key}")

    def _template_folder(self) -> TemplateFolder | None:
        if not self._template:
            if self.spec.link:
                raise InputError(f"{self.place}.link names files of the template folder, so it needs template")
            return None
        stale = {INPUTS, launching.STDOUT, launching.STDERR, self.default_file, *self.logs}
        stale |= {os.path.normpath(reader.file or "") for reader in self.readers.values()}
        return TemplateFolder(self.campaign.folder / self._template, self.spec.link, stale, self.templates)

    def _reader(self, name: str, place: tuple[float, ...] | None) -> Reader:
        return self.complete(self.spec.reader_of(name).over(Reader(file=self.default_file)), name, place)

    def complete(self, reader: Reader, name: str, place: tuple[float, ...] | None) -> Reader:
        """An output's reader with its defaults filled in, once it has been checked."""
        return reader_keys.completed(self.campaign, self.spec, reader, name)

    def _references(self) -> dict[str, Any]:
        """The user's `prepare` and `read` hooks, where given."""
        hooks = {"prepare": self.spec.prepare, "read": self.spec.read}
        return {key: hook for key, hook in hooks.items() if hook}

    def _loaded_hooks(self) -> dict[str, Callable[..., Any]]:
        return {key: user_code.load(hook, self.campaign.folder) for key, hook in self._references().items()}

    def sources(self) -> dict[str, Path | str]:
        """The files that decide the results; see `Kind.sources`."""
        if self._folder:
            self._folder.check_large_files()
        if not self.spec.prepare:
            self.templates.warn_of_unused()
        sources: dict[str, Path | str] = {**self.templates.sources()}
        sources |= {name: self.campaign.folder / name for name in self._source_files()}
        if self.spec.container:
            sources[self.spec.container] = containers.source_of(self.campaign.folder / self.spec.container, self.place)
        program = self._command_words[0]
        if not is_template(program) and not os.path.isabs(program):
            self._local_program(program)  # This raises InputError if it is missing.
        sources |= self._hook_sources()
        if any(reader.at and isinstance(reader.dry, str) for reader in self.readers.values()):
            sources[SUSPECTED + "a wet place beside a dry bank, whose level they mixed with the bank's"] = ""
        return sources | {CORRECTED: ""}

    def _source_files(self) -> list[str]:
        """The template's files and those that the command names, as paths from the campaign's folder."""
        folder = self.campaign.folder
        names = []
        if self._folder:
            names += [os.path.normpath(f"{self._template}/{name}") for name in self._folder.files]
        names += mentioned_files([*self._command_words, *map(str, self.spec.environment.values())], folder)
        # A program installed on the site is not fingerprinted, since its build may differ between sites.
        program = self._command_words[0]
        if not os.path.isabs(program) and os.path.isfile(folder / program):
            names.append(os.path.normpath(program))
        return names

    def _hook_sources(self) -> dict[str, Path | str]:
        """A file keeps its name. The texts of a function that was given in code are named for their hook."""
        sources: dict[str, Path | str] = {}
        for key, hook in self._references().items():
            for name, content in user_code.sources(hook, self.campaign.folder, f"{self.place}.{key}").items():
                if name == "its code":
                    sources[key] = content
                elif isinstance(content, Path):
                    sources[name] = content
                else:
                    sources[f"{key}: {name}"] = content
        return sources

    def is_plain_file(self, path: Path) -> bool:
        """Whether a run gets this file of the template folder exactly as it is now."""
        return bool(self._folder and self._folder.is_copied(path) and not self.spec.prepare)

    def _local_program(self, word: str) -> str | None:
        """The program's path if it is beside the campaign file or in the template, or None to search the PATH."""
        beside = self.campaign.folder / word
        if os.path.isfile(beside) and ("/" in word or os.access(beside, os.X_OK)):
            return launching.locate(str(beside), None, self.place)
        if "/" not in word:
            return None
        if self._folder and os.path.normpath(word) in self._folder.files:
            return word
        raise InputError(f"{self.place}: there is no program {beside}; check its path, or build it first")

    def _program(self, word: str, search_path: str | None) -> str:
        if (word, search_path) not in self._programs:
            path = self._local_program(word) or launching.locate(word, search_path, self.place)
            self._programs[word, search_path] = path
        return self._programs[word, search_path]

    def _in_image(self, word: str) -> str:
        if os.path.isabs(word):
            return word
        return self._local_program(word) or word

    def load(self) -> Loaded:
        self._check_programs()
        self._hooks = self._loaded_hooks()
        recognition.warm_up(self.readers.values())
        extras = {"seed", "workdir", "echo"}
        if self.spec.restartable:
            extras.add("restart")
        return Loaded(self._run, frozenset(extras), random=self.templates.use_seed)

    def _check_programs(self) -> None:
        """Raise InputError if a program that the runs need is missing, as far as that can be told before a run."""
        search_path = None
        on_the_host = self._launcher_words[:1]
        if not self.spec.container:
            search_path = str(self.spec.environment.get("PATH", "")) or None
            on_the_host += self._command_words[:1]
        for word in on_the_host:
            if not is_template(word) and not is_template(search_path or ""):
                self._program(word, search_path)
        if self.spec.container:
            containers.words_before(Path(), self.campaign.folder, self._mounted, 0, self.place)

    def _run(
        self, inputs: Mapping[str, float], level: int, seed: int, workdir: Path, echo: bool, restart: bool = False
    ) -> Any:
        names = self.templates.names(inputs, level, seed)
        if restart:
            names["restart"] = True
            self.resume(workdir, names)
        else:
            self._fill(workdir, names, inputs, level, seed)
        users_variables = {key: render(names) for key, render in self._variable_templates.items()}
        variables = self._environment(workdir, self._needs[level].cores) | users_variables
        search_path = users_variables.get("PATH")
        if self.spec.container:
            variables = self._for_container(variables, users_variables)
            search_path = None
        command = self._command(names, level, workdir, search_path)
        code = launching.launch(command, workdir, variables, echo)
        return self.outcome(workdir, code, inputs, level)

    def _for_container(self, variables: Mapping[str, str], users_variables: Mapping[str, str]) -> dict[str, str]:
        """The user's paths are those inside the image, so the launcher and Apptainer keep the host's."""
        ours = {name: variables[name] for name in (*THREAD_LIMITS, *self.variables(), *users_variables)}
        paths = "PATH", "LD_LIBRARY_PATH"
        on_host = {name: value for name, value in variables.items() if name not in paths}
        on_host |= {name: os.environ[name] for name in paths if name in os.environ}
        return containers.environment(on_host, ours)

    @cached_property
    def _mounted(self) -> list[Path]:
        """What a container must see: the campaign's folder, and the folders to which links lead out of it."""
        folder = self.campaign.folder
        reached = {folder.resolve(), *((folder / name).resolve().parent for name in self._source_files())}
        reached |= {path.resolve() for path in folder.iterdir() if path.is_symlink() and path.exists()}
        if self._folder:
            reached |= self._folder.linked_folders()
        outermost = [path for path in sorted(reached) if reached.isdisjoint(path.parents)]
        return [folder, *outermost]

    def _environment(self, workdir: Path, cores: int) -> dict[str, str]:
        """A run's environment variables, apart from those that the campaign sets."""
        launcher = self._launcher_words[0] if self._launcher_words else None
        if cores not in self._environments:
            self._environments[cores] = self.variables() | wrappers.environment(cores, launcher)
        if launcher:
            return self._environments[cores] | wrappers.node_file(workdir, cores)
        return self._environments[cores]

    def _fill(self, workdir: Path, names: Names, inputs: Mapping[str, float], level: int, seed: int) -> None:
        if self._folder:
            self._folder.fill(workdir, names, self.unneeded_files(names))
        with open(f"{workdir}/{INPUTS}", "xb", buffering=0) as file:
            file.write(json.dumps({"level": level, "seed": seed, "inputs": names["inputs"]}).encode())
        self.adjust(workdir, names)
        if "prepare" in self._hooks:
            self.prepare(workdir, inputs, level)
        self.finish(workdir)
        if self.spec.restartable:
            (workdir / BEGUN).touch()

    def _command(self, names: Names, level: int, workdir: Path, search_path: str | None) -> list[str]:
        program, *arguments = [render(names) for render in self._command_templates]
        needs = self._needs[level]
        if self.spec.container:
            image = self.campaign.folder / self.spec.container
            container = containers.words_before(image, workdir, self._mounted, needs.gpus, self.place)
            words = [*container, self._in_image(program), *arguments]
        else:
            words = [self._program(program, search_path), *arguments]
        if not self._launcher_words:
            return words
        launcher = self._program(self._launcher_words[0], search_path)
        options = [render(names) for render in self._option_templates]
        return wrappers.placed([launcher, *options], needs.cores, needs.gpus) + words

    def outcome(self, workdir: Path, code: int, inputs: Mapping[str, float], level: int) -> Any:
        """Check a finished run, given its exit code, and read its outputs."""
        with readers.Folder(workdir) as folder:
            self.judge(folder, code)
            return self.outputs_in(folder, inputs, level)

    def outputs_in(self, folder: readers.Folder, inputs: Mapping[str, float], level: int) -> Any:
        if "read" in self._hooks:
            return self._hooks["read"](inputs, level, folder.path)
        return self._read_each(folder, self.readers)

    def _read_each(self, folder: readers.Folder, names: Iterable[str]) -> dict[str, float | Field]:
        outputs: dict[str, float | Field] = {}
        for name in names:
            read = self.read_field if name in self.fields else self.read
            reader = self.readers[name]
            try:
                outputs[self.keys[name]] = read(folder, reader, name)
            except GridError as error:
                kind = "field" if name in self.fields else "output"
                raise RunFailure(f"the {kind} {name} in {reader.file} cannot be used: {error}") from None
        return outputs

    def can_reread(self, kept: Path, name: str) -> bool:
        """Whether the files that were kept of a run should hold this output."""
        if self.spec.read:
            return kept.is_dir()
        return (kept / str(self.readers[name].file)).is_file()

    def reread(self, kept: Path, inputs: Mapping[str, float], level: int, seed: int, names: Iterable[str]) -> Any:
        """These outputs, from the files that were kept of a run. Call it inside `fresh_imports`."""
        self._hooks = self._hooks or self._loaded_hooks()
        with tempfile.TemporaryDirectory(prefix="mlmf-") as scratch, readers.Folder(Path(scratch)) as folder:
            if self.reads_its_deck and not self.spec.read:
                self._fill(folder.path, self.templates.names(inputs, level, seed), inputs, level, seed)
            _link_files(kept.absolute(), folder.path)
            if self.spec.read:
                return self._hooks["read"](inputs, level, folder.path)
            return self._read_each(folder, names)

    def unneeded_files(self, names: Names) -> Collection[str]:
        """Those of the template that this run does not get."""
        return ()

    def adjust(self, workdir: Path, names: Names) -> None:
        """Change the run's folder, after the template was copied."""

    def prepare(self, workdir: Path, inputs: Mapping[str, float], level: int) -> None:
        """Call the user's hook, after `adjust`."""
        self._hooks["prepare"](inputs, level, workdir)

    def finish(self, workdir: Path) -> None:
        """Make the last changes to the run's folder, after the user's hook."""

    def variables(self) -> dict[str, str]:
        """What a run's environment needs, unless the user sets it."""
        return {}

    def resume(self, workdir: Path, names: Names) -> None:
        """Change the folder of a run that was stopped, before it starts again."""

    def judge(self, folder: readers.Folder, code: int) -> None:
        """Raise RunFailure if the run failed. `code` is its exit code."""
        if not code:
            return
        message = f"it {launching.describe_exit(code)}"
        said = launching.tail(folder.path / launching.STDERR) or launching.tail(folder.path / launching.STDOUT)
        if said:
            message += f"; its last output was:\n{said}"
        for word in self._command_words[1:]:
            if os.path.isfile(self.campaign.folder / word) and not os.path.exists(folder.path / word):
                message += f"\n{word} is not in the run's folder; write {{{{ folder }}}}/{word}"
        raise RunFailure(message)

    def read(self, folder: readers.Folder, reader: Reader, name: str) -> float:
        return folder.read(reader, name, self._units[name])

    def read_field(self, folder: readers.Folder, reader: Reader, name: str) -> Field:
        is_meant_for_it = len(self.readers) == 1 or self.spec.outputs.get(name, Reader()).over_time
        return folder.read_field(reader, name, needs_time=bool(reader.over_time and is_meant_for_it))


def _link_files(originals: Path, folder: Path) -> None:
    """Give `folder` a link to each file under `originals`, in place of any file of the same name."""
    files = [path for path in originals.rglob("*") if path.is_file()]
    for path in files:
        link = folder / path.relative_to(originals)
        link.parent.mkdir(parents=True, exist_ok=True)
        link.unlink(missing_ok=True)
        link.symlink_to(path)
