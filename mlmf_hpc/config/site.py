"""Site files: where workers run, and what each job asks of the scheduler."""

import math
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from mlmf_hpc.config.models import Words
from mlmf_hpc.config.schema import Count, Duration, Integer, KeyProblem, Line, Section, explained, read_toml
from mlmf_hpc.errors import InputError, suggest
from mlmf_hpc.shipped import shipped

ON_THIS_MACHINE = ("local", "serial")
MAX_EXTENDS = 8


def _word(value: str) -> str:
    # Each scheduler has its own quoting rules for directives, so nothing that needs quoting is allowed.
    if not re.fullmatch(r"[\w@][\w.@,+:/-]*", value, re.ASCII):
        raise ValueError(f"may hold only letters, digits and _ . @ , + : / -, so it cannot be {value!r}")
    return value


def _mebibytes(value: Any) -> int:
    amount = re.fullmatch(r"(\d+(?:\.\d+)?) *([mgt])(i?b)?", str(value).strip().lower())
    if not amount or not float(amount[1]):
        raise ValueError(f'must be an amount with its unit, such as "4GB" or "500MB", not {value!r}')
    # Schedulers count in powers of 1024, whatever the unit's spelling.
    return math.ceil(float(amount[1]) * 1024 ** "mgt".index(amount[2]))


def _with_unit(value: Any) -> Any:
    if not isinstance(value, str):
        raise ValueError(f'needs a unit, since schedulers differ in theirs: write "01:30:00" or "2h", not {value!r}')
    return value


def _as_text(value: Any) -> Any:
    return str(value) if type(value) is int else value


Word = Annotated[str, AfterValidator(_word), BeforeValidator(_as_text)]
Memory = Annotated[int, BeforeValidator(_mebibytes)]
Walltime = Annotated[Duration, BeforeValidator(_with_unit)]


class DriverJob(Section):
    """The driver as a batch job. What is left out is as for the workers."""

    queue: Word | None = None
    walltime: Walltime | None = None
    memory: Memory = 2048
    directives: tuple[Line, ...] | None = None


class Site(Section):
    scheduler: str
    queue: Word | None = None
    account: Word | None = None
    cores: Count | None = None
    memory: Memory | None = None
    walltime: Walltime | None = None
    max_jobs: Annotated[Count, Field(le=10_000)] = 4
    scratch: Line | None = None
    interface: Word | None = None
    driver_interface: Word | None = None
    python: Line | None = None
    launcher: Words | None = None
    prologue: tuple[str, ...] = ()
    directives: tuple[Line, ...] = ()
    skip_directives: tuple[Line, ...] = ()
    dashboard_port: Annotated[Integer, Field(ge=1, le=65535)] | None = None
    needs_account: bool = False
    driver: DriverJob = DriverJob()

    @model_validator(mode="after")
    def _says_what_a_job_needs(self) -> Self:
        for key in ("cores", "memory", "walltime") if self.has_queue else ():
            if getattr(self, key) is None:
                raise KeyProblem(key, "is missing; add it")
        if self.needs_account and self.account is None:
            raise KeyProblem(
                "account", 'is missing; write a site file with the lines extends = "PROFILE" and account = "YOURS"'
            )
        return self

    @property
    def has_queue(self) -> bool:
        return self.scheduler not in ON_THIS_MACHINE

    @classmethod
    def of(cls, keys: Mapping[str, Any], source: object = "site") -> Self:
        with explained(source):
            return cls.model_validate(keys)


SiteName = str | os.PathLike[str] | Mapping[str, Any]


def profiles() -> dict[str, Path]:
    return {path.stem: path for path in sorted(shipped("site_configs").glob("*.toml"))}


def site_keys(site: SiteName, folder: Path = Path(), depth: int = 0) -> dict[str, Any]:
    """The keys of a file, a profile or a dictionary, laid over those of whatever it extends."""
    if isinstance(site, Mapping):
        keys = dict(site)
    elif site in ON_THIS_MACHINE:
        return {"scheduler": site}
    else:
        path = profiles().get(str(site), folder / site)
        if not path.exists():
            near = suggest(
                Path(site).stem if Path(site).stem in profiles() else str(site),
                [*ON_THIS_MACHINE, *profiles(), *(file.name for file in folder.glob("*.toml"))],
            )
            raise InputError(f"there is no site file or profile {site}; {near}")
        keys, folder = read_toml(path), path.parent
    if "extends" not in keys:
        return keys
    if depth >= MAX_EXTENDS:
        raise InputError(f"{site}: extends goes more than {MAX_EXTENDS} files deep; does a file extend itself?")
    base = site_keys(str(keys.pop("extends")), folder, depth + 1)
    for key in base.keys() & keys.keys():
        if isinstance(base[key], list) and isinstance(keys[key], list):
            keys[key] = base[key] + keys[key]
        elif isinstance(base[key], dict) and isinstance(keys[key], dict):
            keys[key] = base[key] | keys[key]
    return base | keys
