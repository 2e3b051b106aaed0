"""Normalised source: Python code without what cannot affect a model, such as comments, layout and unused definitions.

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
# Code that uses one of these may read its own text.
_READING_ITSELF = frozenset({"__doc__", "getdoc", "getsource", "docopt", "linecache"})
# These calls read it too, though each of their words is harmless alone.
_OPENING_ITSELF = "open(__file__", "(__file__).read_", "(__file__).open"
# Code that uses one of these may run its own file as a script.
_RUNNING_ITSELF = frozenset({"executable", "subprocess", "system", "popen", "runpy"})
# Importing one of these has no side effects.
_QUIET_LIBRARIES = (sys.stdlib_module_names - {"__future__"}) | {"numpy", "scipy", "matplotlib", "pandas", "xarray"}
# Decorating with one of these has no side effects.
_QUIET_DECORATORS = frozenset(
    {"njit", "jit", "cache", "lru_cache", "dataclass", "staticmethod", "classmethod", "property"}
)
# The model's function is given this name, so that renaming it is no change.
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
    """Whether evaluating these calls nothing, iterates over nothing and assigns nothing."""
    acting = ast.Call | ast.NamedExpr | ast.comprehension | ast.Starred
    return not any(isinstance(part, acting) for node in nodes if node for part in ast.walk(node))


def _is_quiet(decorator: ast.expr) -> bool:
    if isinstance(decorator, ast.Call):
        return _is_quiet(decorator.func) and _is_inert([*decorator.args, *decorator.keywords])
    return ast.unparse(decorator).rpartition(".")[2] in _QUIET_DECORATORS


def _is_quiet_library(module: str) -> bool:
    return module.partition(".")[0] in _QUIET_LIBRARIES


def _only_binds(node: ast.stmt) -> list[str] | None:
    """The names that a statement defines, if it does nothing else."""
    match node:
        case ast.FunctionDef() if all(map(_is_quiet, node.decorator_list)) and _is_inert([node.args, node.returns]):
            return [node.name]
        case ast.ClassDef(bases=[], keywords=[]) if all(map(_is_quiet, node.decorator_list)):
            if all(_only_binds(part) is not None for part in node.body):
                return [node.name]
        case ast.Assign(targets=[ast.Name(id=name)]) | ast.AnnAssign(target=ast.Name(id=name)) if _is_inert([node]):
            return [name]
        case ast.Import(names=names) if all(_is_quiet_library(alias.name) for alias in names):
            return [alias.asname or alias.name.partition(".")[0] for alias in names]
        case ast.ImportFrom(module=str(module), names=names, level=0) if _is_quiet_library(module):
            if names[0].name != "*":
                return [alias.asname or alias.name for alias in names]
        case ast.Pass():
            return []
    return None


def _is_main_block(node: ast.stmt) -> bool:
    return isinstance(node, ast.If) and not node.orelse and ast.unparse(node.test) == "__name__ == '__main__'"


def _is_bare_constant(node: ast.stmt) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


def _reads_itself(tree: ast.Module) -> bool:
    return not _READING_ITSELF.isdisjoint(_names(tree))


def _parse_without_docstrings(source: str | bytes) -> ast.Module:
    """Code that may read its docstrings keeps them."""
    tree = ast.parse(source)
    if _reads_itself(tree):
        return tree
    for node in ast.walk(tree):
        if isinstance(node, _Definition | ast.Module):
            body = [statement for statement in node.body if not _is_bare_constant(statement)]
            node.body = body or [ast.Pass()]
    return tree


def _returned_values(function: ast.FunctionDef) -> list[ast.expr | None]:
    return [node.value for node in ast.walk(function) if isinstance(node, ast.Return)]


def _rename_keys(model: ast.FunctionDef, renamed: Mapping[str, str]) -> None:
    """Only those of a dictionary that the model itself returns. In any other, a key may decide a value."""
    has_inner_definitions = any(isinstance(node, _Definition) and node is not model for node in ast.walk(model))
    is_recursive = model.name in _names(model)
    if has_inner_definitions or is_recursive:
        return
    for value in _returned_values(model):
        if isinstance(value, ast.Dict):
            for key in value.keys:
                if isinstance(key, ast.Constant) and isinstance(key.value, str):
                    key.value = renamed.get(key.value, key.value)
        elif isinstance(value, ast.Call) and getattr(value.func, "id", "") == "dict":
            for keyword in value.keywords:
                keyword.arg = renamed.get(keyword.arg or "", keyword.arg)


def of_function(source: str, renamed: Mapping[str, str]) -> str:
    """The normalised source of one function, without its name."""
    with suppress(SyntaxError, ValueError, RecursionError):
        tree = _parse_without_docstrings(source)
        function = tree.body[0]
        if isinstance(function, ast.FunctionDef) and not _reads_itself(tree):
            _rename_keys(function, renamed)
            function.name = "_"
            return ast.unparse(tree)
    return source


def _functions_named(names: Collection[str], trees: Iterable[ast.Module]) -> list[ast.FunctionDef]:
    """Those at the top level of their files."""
    return [node for tree in trees for node in tree.body if isinstance(node, ast.FunctionDef) and node.name in names]


def _is_number_or_sequence(value: ast.expr | None) -> bool:
    if isinstance(value, ast.BinOp):
        return not isinstance(value.op, ast.BitOr)  # which also joins dictionaries
    return isinstance(value, ast.Tuple | ast.List | ast.ListComp | ast.UnaryOp)


class Code(NamedTuple):
    """A model's Python files, by name."""

    files: dict[str, Path]
    imported: Collection[str]  # those that are used only through `entries`. The others may be scripts
    entries: tuple[str, ...]  # the functions that are called
    is_model: bool  # the one entry is the model itself, and no program runs these files

    def normalised_digests(self, renamed: Mapping[str, str] | None = None) -> dict[str, str]:
        """A digest for each file that can be normalised. `renamed` gives other names for the keys that are returned."""
        try:
            texts = {name: path.read_bytes() for name, path in self.files.items()}
            trees = {name: _parse_without_docstrings(text) for name, text in texts.items()}
            used = self._prune(trees)
            self._anonymise_or_record_entries(trees, used, renamed or {})
            normalised = {name: ast.unparse(tree) for name, tree in trees.items()}
        except (OSError, SyntaxError, ValueError, RecursionError):
            return {}
        opens_itself = any(call in text for text in normalised.values() for call in _OPENING_ITSELF)
        if opens_itself or not used.isdisjoint(_READING_ITSELF):
            return {}
        digests = {}
        for name, text in texts.items():
            is_template = name not in self.imported and (b"{{" in text or b"{%" in text)
            if is_template:  # Even a comment can hold an expression.
                continue
            interpreter = text.splitlines()[0] if text.startswith(b"#!") else b""
            digests[name] = hashlib.sha256(interpreter + normalised[name].encode("utf-8", "replace")).hexdigest()
        return digests

    @property
    def _entry_words(self) -> set[str]:
        return {word for entry in self.entries for word in entry.split(".")}

    def _prune(self, trees: dict[str, ast.Module]) -> set[str]:
        """Take out the definitions that nothing reaches. Returns the words that the rest uses."""
        entries = self._entry_words
        in_scripts = {node for name, tree in trees.items() if name not in self.imported for node in tree.body}
        unused = {node for tree in trees.values() for node in tree.body}
        used: set[str] = set()

        def is_needed(node: ast.stmt) -> bool:
            if node in in_scripts or not used.isdisjoint(_REACHING_ANYTHING):
                return True
            if _is_main_block(node):
                return not self.is_model or not used.isdisjoint(_RUNNING_ITSELF)
            bound = _only_binds(node)
            return bound is None or any(name in used or name in entries or name.startswith("__") for name in bound)

        while needed := set(filter(is_needed, unused)):
            used.update(word for node in needed for word in _names(node))
            unused -= needed
        for tree in trees.values():
            tree.body = [node for node in tree.body if node not in unused]
        return used

    def _anonymise_or_record_entries(
        self, trees: dict[str, ast.Module], used: set[str], renamed: Mapping[str, str]
    ) -> None:
        """The model's name does not matter, unless other code may use it. Then the entries become part of each file."""
        entries = self._entry_words
        functions = _functions_named(entries, trees.values())
        is_unique = self.is_model and len(entries) == len(functions) == 1 and not functions[0].decorator_list
        if is_unique and used.isdisjoint(entries | _REACHING_ANYTHING):
            _rename_keys(functions[0], renamed)
            functions[0].name = _ENTRY
        else:
            for tree in trees.values():
                tree.body.append(ast.Expr(ast.Constant(" ".join(self.entries))))

    def returns_by_position(self) -> bool:
        """Whether it is plain from the text that the model returns a number or a sequence, and no dictionary."""
        trees = [ast.parse(path.read_bytes()) for path in self.files.values()]
        functions = _functions_named(self.entries, trees)
        if not self.is_model or len(functions) != 1 or functions[0].decorator_list:
            return False
        return all(map(_is_number_or_sequence, _returned_values(functions[0])))
