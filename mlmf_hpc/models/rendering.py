"""Jinja2 templates, filled with one run's inputs and level."""

import logging
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jinja2
from jinja2 import meta

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.models import Rendered
from mlmf_hpc.errors import InputError, some, suggest
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.sampling.joint import EVENT

log = logging.getLogger("mlmf_hpc")

Names = dict[str, Any]
Render = Callable[[Names], str]

_FUNCTIONS: Names = {name: getattr(math, name) for name in ("sqrt", "exp", "log", "sin", "cos", "ceil", "floor", "pi")}
_FUNCTIONS |= {"min": min, "max": max, "abs": abs}


def is_template(text: str) -> bool:
    return "{{" in text or "{%" in text


def _finite(value: Any) -> Any:
    # Solvers read "nan" as a number, and carry on.
    if isinstance(value, complex) or (isinstance(value, float) and not math.isfinite(value)):
        raise ValueError(f"an expression gave {value}")
    return value


class Templates:
    """Compiles one model's templates, and finds their mistakes before any run."""

    def __init__(self, campaign: Campaign, spec: Rendered, more: Iterable[str] = ()) -> None:
        self.place = campaign.place(spec)
        for name in {"level", "seed", *spec.values} & {*campaign.input_names}:
            raise InputError(f"{self.place}: in its templates {name} would mean two things; rename the input")
        fixed = {"cores": spec.cores, "folder": str(campaign.folder)}
        self._by_level = {
            level: fixed | {name: values[step] for name, values in spec.values.items()} | {"level": level}
            for step, level in enumerate(campaign.levels_of(spec))
        }
        self._known = [*campaign.input_names, *spec.values, "level", "seed", "inputs", *fixed, *more]
        self._inputs, self._values, self._used = campaign.input_names, spec.values, set[str]()

    def warn_of_unused(self) -> None:
        """A placeholder that was left out gives runs that look right."""
        if unused := [name for name in self._values if name not in self._used]:
            log.warning("%s.values: no template uses %s, so it changes nothing", self.place, some(unused))
        unused = [name for name in self._inputs if name not in self._used and name != EVENT]
        if unused and self._used & {*self._inputs} and "inputs" not in self._used:
            log.warning("%s: no template uses %s; is a {{ placeholder }} missing?", self.place, some(unused))

    def names(self, inputs: Mapping[str, float], level: int, seed: int) -> Names:
        return {"inputs": inputs, **self._by_level[level], **inputs, "seed": seed}

    def compile(self, text: Any, where: str) -> Render:
        source = str(text).lower() if isinstance(text, bool) else str(text)
        if not is_template(source):
            return lambda names: source
        environment = jinja2.Environment(
            undefined=jinja2.StrictUndefined,
            keep_trailing_newline=True,
            newline_sequence="\r\n" if "\r\n" in source else "\n",
            comment_start_string="\0",  # A shell script's ${#list} is no comment.
            finalize=_finite,
        )
        environment.globals.update(_FUNCTIONS)
        try:
            self._used |= meta.find_undeclared_variables(environment.parse(source))
            for name in sorted(self._used - {*self._known}):
                raise InputError(f"{where}: the name {name} is unknown; {suggest(name, self._known)}")
            template = environment.from_string(source)
        except jinja2.TemplateSyntaxError as error:
            raise InputError(
                f"{where}, line {error.lineno}: {error.message}; put braces that are meant literally "
                "between {% raw %} and {% endraw %}"
            ) from None

        def render(names: Names) -> str:
            try:
                return template.render(names)
            except (jinja2.TemplateError, ArithmeticError, TypeError, ValueError) as error:
                raise RunFailure(f"{where} cannot be filled in: {error}") from None

        return render
