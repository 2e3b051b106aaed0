"""Site files: where workers run, and what each job asks of the scheduler."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from mlmf_hpc.config.models import Words
from mlmf_hpc.config.schema import Count, Duration, Integer, KeyProblem, Line, Memory, Section, explained
from mlmf_hpc.config.toml_file import read_toml
from mlmf_hpc.errors import InputError, suggest
from mlmf_hpc.shipped import shipped

ON_THIS_MACHINE = ("local", "serial")
# A longer chain of `extends`, in files, is probably a loop.
MAX_EXTENDS = 8
# A larger `max_jobs` is probably a typing error.
MAX_JOBS_LIMIT = 10_000
# Few, so that a site file that omits `max_jobs` asks little of a shared cluster.
DEFAULT_MAX_JOBS = 4
# The most jobs in one array: Slurm's default limit, which is a tenth of PBS's.
DEFAULT_MAX_ARRAY = 1000
# The memory of the driver's job, kept small for the same reason.
DEFAULT_DRIVER_MEBIBYTES = 2048
# The most `[[pools]]` tables in one site file.
MAX_POOLS = 32
# Longer runs get jobs of their own. Beside a run of an hour, the wait and start-up of one more job matter little.
OWN_JOB_AFTER_SECONDS = 3600.0


def _word(value: str) -> str:
    # Each scheduler has its own quoting rules for directives, so nothing that needs quoting is allowed.
    if not re.fullmatch(r"[\w@][\w.@,+:/-]*", value, re.ASCII):
        raise ValueError(f"may hold only letters, digits and _ . @ , + : / -, so it cannot be {value!r}")
    return value


def _with_unit(value: Any) -> Any:
    if not isinstance(value, str):
        raise ValueError(f'needs a unit, since schedulers differ in theirs: write "01:30:00" or "2h", not {value!r}')
    return value


def _as_text(value: Any) -> Any:
    return str(value) if type(value) is int else value


Word = Annotated[str, AfterValidator(_word), BeforeValidator(_as_text)]
Walltime = Annotated[Duration, BeforeValidator(_with_unit)]


class DriverJob(Section):
    """The `[driver]` table: the driver's own batch job. Queue, walltime and directives default to the workers'."""

    queue: Word | None = None
    walltime: Walltime | None = None
    memory: Memory = DEFAULT_DRIVER_MEBIBYTES
    directives: tuple[Line, ...] | None = None


class JobShape(Section):
    """The keys that say what a job may ask for. Each `[[pools]]` table is one more such shape."""

    queue: Word | None = None
    account: Word | None = None
    cores: Count | None = None
    memory: Memory | None = None
    walltime: Walltime | None = None
    gpus: Annotated[Integer, Field(ge=0)] = 0
    max_jobs: Annotated[Count, Field(le=MAX_JOBS_LIMIT)] = DEFAULT_MAX_JOBS
    max_nodes: Count | None = None
    scratch: Line | None = None
    python: Line | None = None
    launcher: Words | None = None
    prologue: tuple[str, ...] = ()
    directives: tuple[Line, ...] = ()
    skip_directives: tuple[Line, ...] = ()


class Site(JobShape):
    """The keys of a site file. docs/site-file.md explains each."""

    scheduler: str
    interface: Word | None = None
    driver_interface: Word | None = None
    pools: Annotated[tuple[JobShape, ...], Field(max_length=MAX_POOLS)] = ()
    max_array: Annotated[Count, Field(le=MAX_JOBS_LIMIT)] = DEFAULT_MAX_ARRAY
    own_jobs: bool = False
    own_job_after: Walltime = OWN_JOB_AFTER_SECONDS
    dashboard_port: Annotated[Integer, Field(ge=1, le=65535)] | None = None
    needs_account: bool = False
    driver: DriverJob = DriverJob()

    @model_validator(mode="after")
    def _says_what_a_job_needs(self) -> Self:
        for key in ("cores", "memory", "walltime"):
            if self.has_queue and getattr(self, key) is None:
                raise KeyProblem(key, "is missing; add it")
        for key in ("pools", "own_jobs"):
            if not self.has_queue and getattr(self, key):
                raise KeyProblem(key, f"is for a scheduler with a queue, and {self.scheduler} has none; leave it out")
        if self.needs_account and self.account is None:
            raise KeyProblem(
                "account", 'is missing; write a site file with the lines extends = "PROFILE" and account = "YOURS"'
            )
        return self

    @property
    def has_queue(self) -> bool:
        return self.scheduler not in ON_THIS_MACHINE

    @property
    def shapes(self) -> tuple["Site", ...]:
        """The site itself, whose shape is the workers', and then the site as each pool changes it."""
        shapes = [self]
        for pool in self.pools:
            changes = {key: getattr(pool, key) for key in pool.model_fields_set}
            shapes.append(self.model_copy(update=changes))
        return tuple(shapes)

    @classmethod
    def of(cls, keys: Mapping[str, Any], source: object = "site") -> Self:
        with explained(source):
            return cls.model_validate(keys)


SiteName = str | os.PathLike[str] | Mapping[str, Any]


def profiles() -> dict[str, Path]:
    """The site files that ship with the package, by name."""
    return {path.stem: path for path in sorted(shipped("site_configs").glob("*.toml"))}


def site_keys(site: SiteName, folder: Path = Path(), depth: int = 0) -> dict[str, Any]:
    """The keys of a site file, profile or dictionary, merged with those of the site that it extends."""
    if isinstance(site, Mapping):
        keys = dict(site)
    elif site in ON_THIS_MACHINE:
        return {"scheduler": site}
    else:
        path = _site_file(site, folder)
        keys = read_toml(path)
        folder = path.parent
    if "extends" not in keys:
        return keys
    if depth >= MAX_EXTENDS:
        raise InputError(f"{site}: extends goes more than {MAX_EXTENDS} files deep; does a file extend itself?")
    base = site_keys(str(keys.pop("extends")), folder, depth + 1)
    return _extended(base, keys)


def _site_file(site: str | os.PathLike[str], folder: Path) -> Path:
    path = profiles().get(str(site), folder / site)
    if path.exists():
        return path
    known = [*ON_THIS_MACHINE, *profiles(), *(file.name for file in folder.glob("*.toml"))]
    stem = Path(site).stem
    meant = stem if stem in profiles() else str(site)
    raise InputError(f"there is no site file or profile {site}; {suggest(meant, known)}")


def _extended(base: dict[str, Any], keys: dict[str, Any]) -> dict[str, Any]:
    """Lists are joined and tables are merged. Any other value replaces that of the base."""
    merged = base | keys
    for key in base.keys() & keys.keys():
        if isinstance(base[key], list) and isinstance(keys[key], list):
            merged[key] = base[key] + keys[key]
        elif isinstance(base[key], dict) and isinstance(keys[key], dict):
            merged[key] = base[key] | keys[key]
    return merged
