"""Finding and importing a function that a campaign names as "file.py:name" or "package.module:name"."""

import ast
import functools
import importlib
import importlib.util
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

from mlmf_hpc.config.models import IN_CODE
from mlmf_hpc.errors import InputError, suggest

_imported: dict[Path, Any] = {}


def sources(reference: str | Callable[..., Any], folder: Path, place: str) -> dict[str, Path | str]:
    """The function's file, and the files beside it or in its package that it imports."""
    from mlmf_hpc.models.stored_functions import texts_of

    if not isinstance(reference, str):
        return {**texts_of(reference, place)}
    if reference == IN_CODE:
        raise InputError(f"{place} was a function in a Python program; run that program again to continue")
    module, _, name = reference.rpartition(":")
    installed_package = None
    if module.endswith(".py"):
        file = _existing(folder / module, place)
        root = file.parent
        names_start_at = folder
    else:
        package = module.partition(".")[0]
        root = _root_of(package, folder, place)
        file = _file_of(module, root, place)
        names_start_at = root
        if root != folder:
            installed_package = package
    if file.suffix == ".py":
        _check_defined(file, name.partition(".")[0], place)
    return {os.path.relpath(path, names_start_at): path for path in _imported_by(file, root, installed_package)}


def _existing(file: Path, place: str) -> Path:
    if not file.is_file():
        near = suggest(file.name, (path.name for path in file.parent.glob("*.py")))
        raise InputError(f"{place}: there is no file {file}; {near}")
    return file


def _file_of(module: str, root: Path, place: str) -> Path:
    files = _files_of(module, root)
    last_part = module.rpartition(".")[2]
    if not files or last_part not in (files[-1].name.partition(".")[0], files[-1].parent.name):
        raise InputError(f"{place}: there is no module {module} in {root}; check its spelling")
    return files[-1]


def _root_of(package: str, folder: Path, place: str) -> Path:
    """The folder from which `package` is imported."""
    spec = PathFinder.find_spec(package, [str(folder)]) or importlib.util.find_spec(package)
    if spec and spec.submodule_search_locations:
        return Path(next(iter(spec.submodule_search_locations))).parent
    if spec and spec.origin:
        return Path(spec.origin).parent
    raise InputError(f'{place}: no module {package} is installed; for a file write "{package}.py:function"')


def _files_of(module: str, root: Path) -> list[Path]:
    """The files that importing a dotted name from `root` would run."""
    files = []
    location = root
    for part in filter(None, module.split(".")):
        spec = PathFinder.find_spec(part, [str(location)])
        if spec is None:
            break
        if spec.origin:
            files.append(Path(spec.origin))
        location = location / part
    return files


def _parse(file: Path) -> ast.Module:
    try:
        return ast.parse(file.read_bytes(), str(file))
    except (SyntaxError, ValueError) as error:
        line = getattr(error, "lineno", None) or 1
        raise InputError(f"{file}, line {line}: not valid Python in UTF-8: {error.args[0]}") from None


def _imports_in(file: Path, root: Path) -> Iterator[tuple[str, Path]]:
    """Each dotted name that the file imports, with the folder in which it is looked for."""
    for node in ast.walk(_parse(file)):
        if isinstance(node, ast.Import):
            for alias in node.names:
                yield alias.name, root
        elif isinstance(node, ast.ImportFrom):
            start = file.parents[node.level - 1] if node.level else root
            for alias in node.names:
                yield f"{node.module or ''}.{alias.name}", start


def _imported_by(first: Path, root: Path, installed_package: str | None) -> list[Path]:
    """`first`, and the files under `root` that it imports directly or indirectly."""
    files = [first]
    for file in files:  # The list grows as it is read.
        if file.suffix != ".py":
            continue
        for name, start in _imports_in(file, root):
            # An installed package shares its folder with other libraries, which are not the model's code.
            if start != root or installed_package in (None, name.partition(".")[0]):
                files += [path for path in _files_of(name, start) if path not in files]
    return files


def _check_defined(file: Path, name: str, place: str) -> None:
    tree = _parse(file)
    bound = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            bound.add(node.name)
        elif isinstance(node, ast.alias):
            bound.add(node.asname or node.name)
        elif isinstance(node, ast.Name):
            bound.add(node.id)
    if not bound & {name, "*", "__getattr__", "globals"}:
        functions = [node.name for node in tree.body if isinstance(node, ast.FunctionDef)]
        raise InputError(f"{place}: {file.name} has no function {name}; {suggest(name, functions)}")


def load(reference: str | Callable[..., Any], folder: Path) -> Callable[..., Any]:
    """Import the function that `reference` names. Call this inside `fresh_imports`."""
    if not isinstance(reference, str):
        return reference
    module, _, name = reference.rpartition(":")
    importlib.invalidate_caches()
    if module.endswith(".py"):
        file = folder / module
        sys.path.insert(0, str(file.parent))
        loaded = _import_file(file)
    else:
        sys.path.insert(0, str(folder))
        loaded = importlib.import_module(module)
    return functools.reduce(getattr, name.split("."), loaded)


def _import_file(file: Path) -> Any:
    for module in [_imported.get(file), sys.modules.get(file.stem)]:
        if module is not None and getattr(module, "__file__", None) == str(file):
            return module
    name = file.stem
    while name in sys.modules:
        name += "_"
    spec = importlib.util.spec_from_file_location(name, file)
    assert spec is not None
    module = importlib.util.module_from_spec(spec)
    sys.modules[name] = module
    # Bypass the loader, because its bytecode cache misses an edit made within the same second.
    exec(compile(file.read_bytes(), str(file), "exec"), vars(module))
    _imported[file] = module
    return module


@contextmanager
def fresh_imports(files: set[Path]) -> Iterator[None]:
    """Import these files afresh inside the block, and restore the previous imports afterwards.

    One Python session may run several campaigns, whose files have the same names or were edited.
    """
    paths = {str(file) for file in files}
    stems = {file.stem for file in files}

    def take_out() -> dict[str, Any]:
        _imported.clear()
        candidates = [name for name in sys.modules if name.rstrip("_").rpartition(".")[2] in stems]
        removed = {}
        for name in candidates:
            if getattr(sys.modules[name], "__file__", None) in paths:
                removed[name] = sys.modules.pop(name)
        return removed

    before = take_out()
    search_path = sys.path[:]
    no_cache = sys.dont_write_bytecode
    sys.dont_write_bytecode = True
    try:
        yield
    finally:
        take_out()
        sys.modules.update(before)
        sys.path[:] = search_path
        sys.dont_write_bytecode = no_cache
