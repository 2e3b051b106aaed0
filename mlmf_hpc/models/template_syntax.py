"""Jinja2 with the usual rules of arithmetic. On its own it reads -x**2 as (-x)**2, and 2**3**2 as (2**3)**2."""

from contextlib import suppress
from itertools import pairwise
from typing import Any

import jinja2
from jinja2 import nodes
from jinja2.parser import Parser
from jinja2.visitor import NodeTransformer

_SIGNS = {"sub": nodes.Neg, "add": nodes.Pos}
# The largest whole power, in bits. Python prints no whole number of over 4,300 digits, which is 14,300 bits.
MAX_POWER_BITS = 2**14
# The most items in a range, and in a repeated text or list. It is far more lines than a deck has.
MAX_ITEMS = 10**7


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
            if has_variable_exponent and _is_small(power.left) and power.left.as_const() < 0:
                return True
    return environment.parse(source) != tree


def _is_small(node: nodes.Expr) -> bool:
    """Whether it is quick to compute: it has no power but of one plain number by a small one."""
    powers = [node] if isinstance(node, nodes.Pow) else []
    powers += node.find_all(nodes.Pow)
    exponents = [getattr(power.right, "value", MAX_POWER_BITS) for power in powers]
    return sum(exponents) < MAX_POWER_BITS and len(exponents) <= 1


def _power(base: Any, exponent: Any) -> Any:
    is_whole = isinstance(base, int) and isinstance(exponent, int)
    if is_whole and exponent * (abs(base).bit_length() - 1) > MAX_POWER_BITS:
        raise OverflowError("a power is too large for any number")
    return base**exponent


def _product(left: Any, right: Any) -> Any:
    for items, times in (left, right), (right, left):
        if isinstance(items, str | list | tuple) and isinstance(times, int) and len(items) * times > MAX_ITEMS:
            raise OverflowError(f"a repetition has over {MAX_ITEMS:,} items")
    return left * right


def _range(*arguments: int) -> range:
    numbers = range(*arguments)
    if numbers[MAX_ITEMS:]:
        raise OverflowError(f"a range has over {MAX_ITEMS:,} items")
    return numbers


# The functions that a `bounded` tree calls. No name of a user's begins with an underscore and "mlmf".
BOUNDED_FUNCTIONS = {"_mlmf_power": _power, "_mlmf_product": _product, "range": _range}


class _Bounding(NodeTransformer):
    def visit_Pow(self, node: nodes.Pow) -> nodes.Call:
        return self._call("_mlmf_power", node)

    def visit_Mul(self, node: nodes.Mul) -> nodes.Call:
        return self._call("_mlmf_product", node)

    def _call(self, function: str, node: nodes.BinExpr) -> nodes.Call:
        name = nodes.Name(function, "load", lineno=node.lineno)
        operands = [self.visit(node.left), self.visit(node.right)]
        return nodes.Call(name, operands, [], None, None, lineno=node.lineno)


def bounded(environment: jinja2.Environment, tree: nodes.Template) -> nodes.Template:
    """Change the tree, so that a huge power or repetition is an error. Jinja2 would compute it, even as it compiles."""
    environment.globals.update(BOUNDED_FUNCTIONS)
    _Bounding().visit(tree).set_environment(environment)
    return tree
