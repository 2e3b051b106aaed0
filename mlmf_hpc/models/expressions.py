"""Arithmetic expressions, such as a solver's forcing. They are parsed and checked, and never run as Python."""

import ast
import functools
from collections.abc import Callable, Collection, Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import InputError, suggest

# Ample for a written formula, while parsing stays quick.
MAX_CHARACTERS = 4000
# Nested operations. Compiling and evaluating them must stay within Python's recursion limit.
MAX_DEPTH = 150

Values = Mapping[str, Any]
Compute = Callable[[Values], Any]

_OPERATORS: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_COMPARISONS: dict[type, Any] = {ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal}
_UNARY = {name: getattr(np, name) for name in ("sqrt", "exp", "log", "sin", "cos", "tanh", "ceil", "floor", "abs")}
_VARIADIC = {"min": np.minimum, "max": np.maximum}
_FORBIDDEN_MARKS = {"{{": "write names without braces", "#": "put comments outside the quotes"}  # with the cure
_ALLOWED = "use numbers, names, + - * / **, < or >, brackets, and functions such as exp and max"


class Expression:
    """A checked arithmetic expression. Creating one raises InputError for any mistake in the text.

    `names` holds those of the `known` names that it uses.
    """

    def __init__(self, text: object, where: str, known: Collection[str]) -> None:
        self._text = " ".join(str(text).split())
        self.where = where
        self._known = known
        self.names: set[str] = set()
        if len(self._text) > MAX_CHARACTERS:
            raise InputError(f"{where} is longer than the limit of {MAX_CHARACTERS:,} characters; shorten it")
        for mark, advice in _FORBIDDEN_MARKS.items():
            if mark in self._text:
                raise self._error(self._text.index(mark), f"an expression cannot hold {mark}; {advice}")
        try:
            tree = ast.parse(self._text, mode="eval")
        except SyntaxError as error:
            position = (error.offset or len(self._text) + 1) - 1
            raise self._error(position, f"{error.msg.partition('.')[0]}; {_ALLOWED}") from None
        except (RecursionError, MemoryError):
            raise self._too_deep() from None
        self._compute = self._compiled(tree.body, 0)

    def __call__(self, values: Values) -> Array:
        """Evaluate the expression. The result may hold NaN or infinity."""
        with np.errstate(all="ignore"):
            return np.asarray(self._compute(values), dtype=float)

    def _error(self, position: int, problem: str) -> InputError:
        start = max(position - 60, 0)
        shown = f"\n  {self._text[start : start + 100]}\n  {' ' * (position - start)}^"
        return InputError(f"{self.where}, character {position + 1}: {problem}{shown}")

    def _too_deep(self) -> InputError:
        return InputError(f"{self.where} has more than {MAX_DEPTH} nested operations; simplify it")

    def _position(self, byte_offset: int | None) -> int:
        """Python counts a node's offsets in bytes, and a message needs characters."""
        return len(self._text.encode()[:byte_offset].decode())

    def _refusal(self, node: ast.expr, problem: str) -> InputError:
        return self._error(self._position(node.col_offset), problem)

    def _compiled(self, node: ast.expr, depth: int) -> Compute:
        if depth > MAX_DEPTH:
            raise self._too_deep()

        def applied(function: Callable[..., Any], *arguments: ast.expr) -> Compute:
            parts = [self._compiled(argument, depth + 1) for argument in arguments]
            return lambda values: function(*(part(values) for part in parts))

        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                number = float(str(value))  # A whole number that is too large becomes infinity, as in a float.
                return lambda values: number
            case ast.Name(id=name) if name in self._known:
                self.names.add(name)
                return lambda values: np.asarray(values[name], dtype=float)
            case ast.Name(id="pi"):
                return lambda values: np.pi
            case ast.Name(id=name):
                raise self._refusal(node, f"the name {name} is unknown; {suggest(name, [*self._known, 'pi'])}")
            case ast.BinOp(op=ast.BitXor()):
                raise self._error(self._text.index("^"), "write a power with **, not ^")
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                return applied(_OPERATORS[type(operator)], left, right)
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
                return applied(_OPERATORS[type(sign)], operand)
            case ast.Compare(left, tests, others) if all(type(test) in _COMPARISONS for test in tests):
                comparisons = [_COMPARISONS[type(test)] for test in tests]
                return applied(functools.partial(_holds, comparisons), left, *others)
            case ast.Call(ast.Name(id=name), arguments, []):
                return applied(self._function(node, name, len(arguments)), *arguments)
            case ast.Compare():
                raise self._refusal(
                    node, "compare with <, <=, > or >=; a test such as == would miss between time steps"
                )
            case ast.Tuple([first, *_]):
                comma = self._text.find(",", self._position(first.end_col_offset))
                raise self._error(comma, "a comma separates a function's arguments; write decimals with a point")
        raise self._refusal(node, f"that is not arithmetic; {_ALLOWED}")

    def _function(self, node: ast.expr, name: str, count: int) -> Callable[..., Any]:
        if name in _UNARY and count == 1:
            return _UNARY[name]
        if name in _VARIADIC and count > 1:
            return lambda *arguments: functools.reduce(_VARIADIC[name], arguments)
        if name in _UNARY:
            raise self._refusal(node, f"{name} takes one argument")
        if name in _VARIADIC:
            raise self._refusal(node, f"{name} takes two or more arguments")
        if name in self._known:
            raise self._refusal(node, f"there is no function {name}; put * before the bracket")
        raise self._refusal(node, f"there is no function {name}; {suggest(name, _UNARY | _VARIADIC)}")


def _holds(comparisons: list[Any], *values: Any) -> Any:
    """1 where every comparison of a chain is true, and 0 elsewhere."""
    all_hold = 1.0
    for compare, (left, right) in zip(comparisons, pairwise(values), strict=True):
        all_hold = np.multiply(all_hold, compare(left, right))
    return all_hold
