"""What is left of Python code without all that cannot affect a model: comments, layout, and what it never uses.

When in doubt, code is kept.
"""

import ast
import hashlib
import sys
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

# Code that uses one of these can reach any function without naming it.
_REACHING_ANYTHING = (
    {"globals", "locals", "vars", "dir", "eval", "exec", "compile", "__dict__", "__globals__", "__subclasses__"}
    | {"__import__", "import_module", "modules", "getmembers", "attrgetter", "methodcaller", "runpy"}
    | {"pickle", "cloudpickle", "dill", "joblib", "_getframe", "currentframe"}
)
# With one of these it may read its own text, or run its own file as a script.
_READING_ITSELF = frozenset({"__doc__", "getdoc", "getsource", "docopt", "linecache"})
_RUNNING_ITSELF = frozenset({"executable", "subprocess", "system", "popen", "runpy"})
# Importing these, or decorating with those, changes nothing else.
_QUIET_LIBRARIES = (sys.stdlib_module_names - {"__future__"}) | {"numpy", "scipy", "matplotlib", "pandas", "xarray"}
_QUIET_DECORATORS = frozenset(
    {"njit", "jit", "cache", "lru_cache", "dataclass", "staticmethod", "classmethod", "property"}
)
_ENTRY = "<the model>"
_Definition = ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef


def _names(node: ast.AST) -> Iterator[str]:
    """Every word through which this code might reach a definition."""
    for part in ast.walk(node):
        match part:
            case ast.Name(id=name) | ast.Attribute(attr=name):
                yield name
            case ast.alias(name=name):
                yield from name.split(".")
            case ast.Constant(value=str(text)):
                yield from text.replace(":", ".").split(".")
            case ast.Call(func=ast.Name(id="getattr"), args=[_, which, *_]) if not isinstance(which, ast.Constant):
                yield "globals"


def _is_inert(nodes: Iterable[ast.AST | None]) -> bool:
    acting = ast.Call | ast.NamedExpr | ast.comprehension | ast.Starred
    return not any(isinstance(part, acting) for node in nodes if node for part in ast.walk(node))


def _is_quiet(decorator: ast.expr) -> bool:
    if isinstance(decorator, ast.Call):
        return _is_quiet(decorator.func) and _is_inert([*decorator.args, *decorator.keywords])
    return ast.unparse(decorator).rpartition(".")[2] in _QUIET_DECORATORS


def _only_binds(node: ast.stmt) -> list[str] | None:
    """The names that a statement defines, if it does nothing else."""
    match node:
        case ast.FunctionDef() if all(map(_is_quiet, node.decorator_list)) and _is_inert([node.args, node.returns]):
            return [node.name]
        case ast.ClassDef(bases=[], keywords=[]) if all(map(_is_quiet, node.decorator_list)):
            return [node.name] if all(_only_binds(part) is not None for part in node.body) else None
        case ast.Assign(targets=[ast.Name(id=name)]) | ast.AnnAssign(target=ast.Name(id=name)) if _is_inert([node]):
            return [name]
        case ast.Import(names=names) if all(alias.name.partition(".")[0] in _QUIET_LIBRARIES for alias in names):
            return [alias.asname or alias.name.partition(".")[0] for alias in names]
        case ast.ImportFrom(module=str(module), names=names, level=0) if module.partition(".")[0] in _QUIET_LIBRARIES:
            return None if names[0].name == "*" else [alias.asname or alias.name for alias in names]
        case ast.Pass():
            return []
    return None


def _is_main_block(node: ast.stmt) -> bool:
    return isinstance(node, ast.If) and not node.orelse and ast.unparse(node.test) == "__name__ == '__main__'"


def _plain(tree: ast.Module) -> ast.Module:
    """Without docstrings."""
    for node in ast.walk(tree) if _READING_ITSELF.isdisjoint(_names(tree)) else ():
        if isinstance(node, _Definition | ast.Module):
            body = [s for s in node.body if not (isinstance(s, ast.Expr) and isinstance(s.value, ast.Constant))]
            node.body = body or [ast.Pass()]
    return tree


def _rename_keys(model: ast.FunctionDef, renamed: Mapping[str, str]) -> None:
    """Only those of a dictionary that the model itself returns. In any other, a key may decide a value."""
    nodes = list(ast.walk(model))
    if any(isinstance(node, _Definition) for node in nodes[1:]) or model.name in _names(model):
        return
    for value in [node.value for node in nodes if isinstance(node, ast.Return)]:
        for key in value.keys if isinstance(value, ast.Dict) else ():
            if isinstance(key, ast.Constant) and isinstance(key.value, str):
                key.value = renamed.get(key.value, key.value)
        for keyword in (
            value.keywords if isinstance(value, ast.Call) and getattr(value.func, "id", "") == "dict" else ()
        ):
            keyword.arg = renamed.get(keyword.arg or "", keyword.arg)


def of_function(source: str, renamed: Mapping[str, str]) -> str:
    """The text of one function, under no name."""
    with suppress(SyntaxError, ValueError, RecursionError):
        tree = _plain(ast.parse(source))
        if isinstance(function := tree.body[0], ast.FunctionDef) and _READING_ITSELF.isdisjoint(_names(tree)):
            _rename_keys(function, renamed)
            function.name = "_"
            return ast.unparse(tree)
    return source


class Code(NamedTuple):
    """A model's Python files, by name."""

    files: dict[str, Path]
    imported: Collection[str]  # those that are used only through `entries`. The others may be scripts
    entries: tuple[str, ...]  # the functions that are called
    is_model: bool  # the one entry is the model itself, and no program runs these files

    def essences(self, renamed: Mapping[str, str] | None = None) -> dict[str, str]:
        """A digest for each file. `renamed` gives other names for the keys that the model returns."""
        try:
            texts = {name: path.read_bytes() for name, path in self.files.items()}
            trees = {name: _plain(ast.parse(text)) for name, text in texts.items()}
            used = self._prune(trees, renamed or {})
            kept = {name: ast.unparse(tree) for name, tree in trees.items()}
        except (OSError, SyntaxError, ValueError, RecursionError):
            return {}
        reading = "open(__file__", "(__file__).read_", "(__file__).open"
        if not used.isdisjoint(_READING_ITSELF) or any(call in text for text in kept.values() for call in reading):
            return {}
        found = {}
        for name, text in texts.items():
            # In a template, even a comment can hold an expression.
            if name in self.imported or not (b"{{" in text or b"{%" in text):
                interpreter = text.splitlines()[0] if text.startswith(b"#!") else b""
                found[name] = hashlib.sha256(interpreter + kept[name].encode("utf-8", "replace")).hexdigest()
        return found

    def _prune(self, trees: dict[str, ast.Module], renamed: Mapping[str, str]) -> set[str]:
        """Take out the definitions that nothing reaches. Returns the words that the rest uses."""
        entries = {word for entry in self.entries for word in entry.split(".")}
        waiting = [(name in self.imported, node) for name, tree in trees.items() for node in tree.body]
        used: set[str] = set()

        def is_needed(is_imported: bool, node: ast.stmt) -> bool:
            if not is_imported or not used.isdisjoint(_REACHING_ANYTHING):
                return True
            if _is_main_block(node):
                return not self.is_model or not used.isdisjoint(_RUNNING_ITSELF)
            bound = _only_binds(node)
            return bound is None or any(name in used or name in entries or name.startswith("__") for name in bound)

        while needed := {node for is_imported, node in waiting if is_needed(is_imported, node)}:
            used.update(word for node in needed for word in _names(node))
            waiting = [entry for entry in waiting if entry[1] not in needed]
        unused = {node for _, node in waiting}
        for tree in trees.values():
            tree.body = [node for node in tree.body if node not in unused]
        # The model's own name does not matter, unless other code may use it.
        own = [n for tree in trees.values() for n in tree.body if isinstance(n, ast.FunctionDef) and n.name in entries]
        is_unique = self.is_model and len(entries) == len(own) == 1 and not own[0].decorator_list
        if is_unique and used.isdisjoint(entries | _REACHING_ANYTHING):
            _rename_keys(own[0], renamed)
            own[0].name = _ENTRY
        else:
            for tree in trees.values():
                tree.body.append(ast.Expr(ast.Constant(" ".join(self.entries))))
        return used

    def returns_by_position(self) -> bool:
        """Whether it is plain from the text that the model returns a number or a sequence, and no dictionary."""
        functions = [
            node
            for path in self.files.values()
            for node in ast.parse(path.read_bytes()).body
            if isinstance(node, ast.FunctionDef) and node.name in self.entries
        ]
        values = [node.value for function in functions for node in ast.walk(function) if isinstance(node, ast.Return)]
        return (
            self.is_model
            and len(functions) == 1
            and not functions[0].decorator_list
            and all(
                isinstance(value, ast.Tuple | ast.List | ast.ListComp | ast.UnaryOp)
                or (isinstance(value, ast.BinOp) and not isinstance(value.op, ast.BitOr))
                for value in values
            )
        )
