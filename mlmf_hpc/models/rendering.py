"""Jinja2 templates, filled with one run's inputs and level."""

import logging
import math
import re
import sys
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import jinja2
import numpy as np
from jinja2 import meta, nodes

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.models import Rendered
from mlmf_hpc.errors import InputError, some, suggest
from mlmf_hpc.models import template_syntax
from mlmf_hpc.models.expressions import Expression
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.sampling.inputs import EVENT

log = logging.getLogger("mlmf_hpc")

Names = dict[str, Any]
Render = Callable[[Names], str]

_FUNCTIONS: Names = {
    name: getattr(math, name) for name in ("sqrt", "exp", "log", "sin", "cos", "tanh", "ceil", "floor", "pi")
}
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
        reserved = {"level", "seed", *spec.values}
        fixed: Names = {"folder": str(campaign.folder), "python": sys.executable}
        if spec.restartable:
            reserved.add("restart")
            fixed["restart"] = False
        clashing = reserved.intersection(campaign.input_names)
        if clashing:
            raise InputError(f"{self.place}: in its templates {min(clashing)} would mean two things; rename the input")
        self._by_level: dict[int, Names] = {}
        for step, level in enumerate(campaign.levels_of(spec)):
            level_values = {name: values[step] for name, values in spec.values.items()}
            self._by_level[level] = {**fixed, "cores": spec.needs(step).cores, **level_values, "level": level}
        self._known = [*campaign.input_names, *spec.values, "level", "seed", "inputs", "cores", *fixed, *more]
        self._inputs = campaign.input_names
        self._values = spec.values
        self._used: set[str] = set()
        self._campaign = campaign
        self._whole = campaign.whole_inputs
        self._misread_by_release_0_1 = False

    @property
    def use_seed(self) -> bool:
        return "seed" in self._used

    def sources(self) -> dict[str, str]:
        """An extra source if release 0.1 evaluated a template differently, so its stored runs count as changed code."""
        if self._misread_by_release_0_1:
            return {"the way in which its templates read signs and powers": "usual"}
        return {}

    def placeholder_in(self, data: Any) -> str | None:
        """The first {{ ... }} in these bytes that has a known name."""
        names = "|".join(re.escape(name) for name in self._known)
        placeholder = re.search(rf"\{{\{{[^{{}}\n]{{0,200}}\b({names})\b[^{{}}\n]{{0,200}}\}}\}}".encode(), data)
        return placeholder[0].decode(errors="replace") if placeholder else None

    def warn_of_unused(self) -> None:
        """Warn of inputs and values that no template uses: with a forgotten placeholder, runs still look right."""
        unused = [name for name in self._values if name not in self._used]
        if unused:
            log.warning("%s.values: no template uses %s, so it changes nothing", self.place, some(unused))
        # A catalogue often has columns that only describe its events.
        exempt = {EVENT, *self._campaign.catalogue_columns}
        unused = [name for name in self._inputs if name not in self._used and name not in exempt]
        if unused and self._used.intersection(self._inputs) and "inputs" not in self._used:
            log.warning("%s: no template uses %s; is a {{ placeholder }} missing?", self.place, some(unused))

    def names(self, inputs: Mapping[str, Any], level: int, seed: int) -> Names:
        """The values that templates can use in one run."""
        if self._whole:  # Solvers refuse 32.0 where they want a whole number, and a file's name has no decimals.
            inputs = {name: int(value) if name in self._whole else value for name, value in inputs.items()}
        return {"inputs": inputs, **self._by_level[level], **inputs, "seed": seed}

    @staticmethod
    def variables(text: str) -> set[str]:
        """The names that a template uses, with `inputs["any name"]` as that name. Empty if it cannot be parsed."""
        if not is_template(text):
            return set()
        environment = jinja2.Environment()
        try:
            tree = template_syntax.bounded(environment, environment.parse(text))
        except jinja2.TemplateSyntaxError:
            return set()
        items = [node for node in tree.find_all(nodes.Getitem) if getattr(node.node, "name", "") == "inputs"]
        named = {node.arg.value for node in items if isinstance(node.arg, nodes.Const)}
        used = (meta.find_undeclared_variables(tree) | named) - set(_FUNCTIONS)
        if named:
            used.discard("inputs")
        return used

    def renderings(self, text: str, where: str, most: int) -> list[str]:
        """All that a template can give for the catalogue's events at each level. Empty if it depends on more."""
        if not is_template(text):
            return [text]
        campaign = self._campaign
        used = self.variables(text)
        levels = list(self._by_level)
        level_names = self._by_level[levels[0]].keys()
        if not used or used - {*campaign.catalogue_columns, *campaign.constants, *level_names}:
            return []
        if used.isdisjoint(level_names):
            levels = levels[:1]
        events = self._distinct_events(used, where, most)
        render = self.compile(text, where)
        texts = (render(self.names(campaign.constants | event, level, seed=1)) for level in levels for event in events)
        return list(dict.fromkeys(texts))

    def _distinct_events(self, used: set[str], where: str, most: int) -> list[Names]:
        """Each combination of values that the catalogue has in the `used` columns."""
        catalogue = self._campaign.catalogue
        columns = sorted(used.intersection(self._campaign.catalogue_columns))
        if not catalogue or not columns:
            return [{}]
        table = catalogue.table
        rows = np.unique(np.column_stack([table.columns[name] for name in columns]), axis=0)
        if len(rows) > most:
            raise InputError(f"{where} differs between {len(rows):,} events, and the limit is {most:,}")
        events = [dict(zip(columns, row, strict=True)) for row in rows.tolist()]
        for name in table.labels.keys() & used:
            for event in events:
                event[name] = table.labels[name][int(event[name])]
        return events

    def expression(self, text: Any, where: str, more: Collection[str]) -> Expression:
        """Parse an expression of the inputs, the level's values, and the names in `more`, which the caller supplies."""
        expression = Expression(text, where, [*self._inputs, *self._values, "level", *more])
        for name in sorted(expression.names):
            if name in more and name in (*self._inputs, *self._values):
                raise InputError(f"{where}: here {name} would mean two things; rename the input")
            has_text_values = any(isinstance(value, str) for value in self._values.get(name, ()))
            if has_text_values or name in self._campaign.text_inputs:
                raise InputError(f"{where}: {name} holds text, and an expression takes only numbers")
        self._used |= expression.names - set(more)
        return expression

    def compile(self, text: Any, where: str) -> Render:
        """A function that fills in this template. `where` locates it in error messages."""
        source = str(text)
        if isinstance(text, bool):
            source = source.lower()
        if not is_template(source):
            return lambda names: source
        try:
            template = self._template(source, where)
        except template_syntax.AmbiguousMinus as error:
            raise InputError(
                f"{where}, line {error.line}: the minus sign in {{{{-x}}}} could also mean to trim white space; "
                "write {{ -x }} for a negative, or {{- x }} to trim"
            ) from None
        except RecursionError:
            raise InputError(f"{where}: an expression is nested too deeply; simplify it") from None
        except jinja2.TemplateSyntaxError as error:
            if "'^'" in str(error.message):
                advice = "write a power with **"
            else:
                advice = "put braces that are meant literally between {% raw %} and {% endraw %}"
            raise InputError(f"{where}, line {error.lineno}: {error.message}; {advice}") from None

        def render(names: Names) -> str:
            try:
                return template.render(names)
            except (jinja2.TemplateError, ArithmeticError, TypeError, ValueError) as error:
                raise RunFailure(f"{where} cannot be filled in: {error}") from None

        return render

    def _template(self, source: str, where: str) -> jinja2.Template:
        """Parse the source, and note the names that it uses."""
        environment = jinja2.Environment(
            undefined=jinja2.StrictUndefined,
            keep_trailing_newline=True,
            newline_sequence="\r\n" if "\r\n" in source else "\n",
            comment_start_string="\0",  # A shell script's ${#list} is no comment.
            finalize=_finite,
            optimized=False,
        )
        environment.globals.update(_FUNCTIONS)
        tree = template_syntax.parse(environment, source)
        self._misread_by_release_0_1 |= template_syntax.differs_from_jinja(environment, source, tree)
        # find_undeclared_variables folds constants in the tree in place, so give it a separate one.
        self._used |= meta.find_undeclared_variables(template_syntax.bounded(environment, environment.parse(source)))
        unknown = self._used.difference(self._known)
        if unknown:
            name = min(unknown)
            raise InputError(f"{where}: the name {name} is unknown; {suggest(name, self._known)}")
        return environment.from_string(template_syntax.bounded(environment, tree))
