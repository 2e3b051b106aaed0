"""Jinja2 with the usual rules of arithmetic. On its own it reads -x**2 as (-x)**2, and 2**3**2 as (2**3)**2."""

from contextlib import suppress
from itertools import pairwise

import jinja2
from jinja2 import nodes
from jinja2.parser import Parser

_SIGNS = {"sub": nodes.Neg, "add": nodes.Pos}


class _UsualParser(Parser):
    """Binds ** more tightly than a sign, and groups it from the right."""

    def parse_pow(self) -> nodes.Expr:
        line = self.stream.current.lineno
        signs = []
        while self.stream.current.type in _SIGNS:
            signs.append(_SIGNS[next(self.stream).type])
        node = self._raised(self.parse_unary(with_filter=False))
        for sign in reversed(signs):
            node = sign(node, lineno=line)
        return self._raised(self.parse_filter_expr(node))

    def _raised(self, base: nodes.Expr) -> nodes.Expr:
        if self.stream.skip_if("pow"):
            return nodes.Pow(base, self.parse_pow(), lineno=base.lineno)
        return base


def parse(environment: jinja2.Environment, source: str) -> nodes.Template:
    """The environment needs `optimized=False`, since Jinja2's optimiser turns (-2)**x into -(2**x)."""
    for (line, kind, text), (_, following, _) in pairwise(environment.lex(source)):
        if kind == "variable_begin" and text.endswith("-") and following != "whitespace":
            raise AmbiguousMinus(line)
    return _UsualParser(environment, source).parse()


class AmbiguousMinus(Exception):
    """In {{-x}} Jinja2 takes the minus sign as an order to trim white space."""

    def __init__(self, line: int) -> None:
        self.line = line


def differs_from_jinja(environment: jinja2.Environment, source: str, tree: nodes.Template) -> bool:
    """Whether plain Jinja2, which release 0.1 used, computes something else from this template."""
    for power in tree.find_all(nodes.Pow):
        has_variable_exponent = isinstance(power.right, nodes.Name) or power.right.find(nodes.Name) is not None
        with suppress(nodes.Impossible, TypeError):  # The base is no constant number.
            if power.left.as_const() < 0 and has_variable_exponent:
                return True
    return environment.parse(source) != tree
