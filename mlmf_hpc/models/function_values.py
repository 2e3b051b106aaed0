"""The outside values that a function uses: which it only reads, and which it changes as its state."""

import dis
import re
import sysconfig
from collections import defaultdict
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

# Environment variables that only say where and how a run happens.
_OF_THE_JOB = re.compile(r"\w+_NUM_THREADS|(SLURMD?|PBS|LSB|MLMF)_\w+|CUDA_VISIBLE_DEVICES|TMPDIR")
# What follows a name, in a statement that changes its value in place.
_CHANGE_IN_PLACE = r"\.(append|extend|add|update|setdefault|pop)\(|(\[.*\])?\s*[-+]=|\[.*\]\s*=[^=]"
# What follows a name, in a statement that assigns to it.
_ASSIGNMENT = r"\s*=[^=]"


def codes_of(function: FunctionType) -> Iterator[CodeType]:
    """Its code, and that of all the functions and comprehensions inside it."""
    return _with_inner_codes(function.__code__)


def _with_inner_codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_inner_codes(constant)


def _names_in(function: FunctionType) -> set[str]:
    return {name for code in codes_of(function) for name in code.co_names}


def reads_settings_from_environment(function: FunctionType) -> bool:
    """Variables that only say where and how a run happens are no settings of the model."""
    texts = [constant for code in codes_of(function) for constant in code.co_consts if isinstance(constant, str)]
    variables = [text for text in texts if re.fullmatch(r"[A-Z_]\w+", text)]
    if variables and all(map(_OF_THE_JOB.fullmatch, variables)):
        return False
    return not _names_in(function).isdisjoint({"environ", "getenv"})


def named_by(function: FunctionType) -> dict[str, Any]:
    """The globals that share a name with anything in the function, and its closure."""
    names = sorted(_names_in(function))
    values = {name: function.__globals__[name] for name in names if name in function.__globals__}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        values[name] = cell.cell_contents
    return values


def _operands(function: FunctionType) -> defaultdict[str, set[str]]:
    """By the name of each instruction, the names and texts that the function uses it with."""
    operands = defaultdict[str, set[str]](set)
    for code in codes_of(function):
        for instruction in dis.get_instructions(code):
            if isinstance(instruction.argval, str):
                operands[instruction.opname].add(instruction.argval)
    return operands


def read_and_written(function: FunctionType, source: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """The outside values that the function only reads, and those that it changes, each by name.

    The first include parts of values, such as `settings.CREST`. Their order is part of stored fingerprints.
    """
    operands = _operands(function)
    loaded_names = operands["LOAD_GLOBAL"].union(function.__code__.co_freevars)
    loaded = {name: value for name, value in named_by(function).items() if name in loaded_names}
    rebound_names = operands["STORE_GLOBAL"] | operands["STORE_DEREF"]
    not_rebound = {name: value for name, value in loaded.items() if name not in rebound_names}
    read = {name: value for name, value in not_rebound.items() if not is_changed_in_place(name, source)}

    for name, value in not_rebound.items():
        if isinstance(value, dict) and name not in read:
            read |= _unchanged_entries(name, value, operands["LOAD_CONST"], source)
        if isinstance(value, FunctionType):
            read |= _attributes(name, value, operands["LOAD_ATTR"] - operands["STORE_ATTR"])

    users_modules = [value for value in read.values() if isinstance(value, ModuleType) and _is_users(value)]
    for module in users_modules:
        read |= _attributes(module.__name__, module, operands["LOAD_ATTR"] | operands["LOAD_METHOD"])

    written = {name: value for name, value in loaded.items() if name not in read}
    return read, written


def _unchanged_entries(name: str, dictionary: dict[Any, Any], keys: set[str], source: str) -> dict[str, Any]:
    """Of a dictionary that the code writes to, the entries that it names and leaves alone."""
    entries = {}
    for key in sorted(keys):
        spellings = f"{name}['{key}']", f'{name}["{key}"]'
        if key and key in dictionary and not any(is_written(spelling, source) for spelling in spellings):
            entries[f"{name}[{key!r}]"] = dictionary[key]
    return entries


def _attributes(name: str, owner: object, wanted: set[str]) -> dict[str, Any]:
    attributes = vars(owner)
    return {f"{name}.{attribute}": attributes[attribute] for attribute in sorted(attributes.keys() & wanted)}


def _is_users(module: ModuleType) -> bool:
    """Whether it is no part of Python or of an installed library."""
    file = getattr(module, "__file__", None)
    return bool(file) and not str(file).startswith(sysconfig.get_path("stdlib")) and "site-packages" not in str(file)


def _has_statement(name: str, continuation: str, source: str) -> bool:
    return bool(re.search(rf"(?m)^\s*{re.escape(name)}({continuation})", source))


def is_changed_in_place(name: str, source: str) -> bool:
    """Whether the code changes the value in place, as it does a counter or a cache."""
    return _has_statement(name, _CHANGE_IN_PLACE, source)


def is_written(name: str, source: str) -> bool:
    """Whether the code changes the value in place, or assigns to its name."""
    return _has_statement(name, f"{_CHANGE_IN_PLACE}|{_ASSIGNMENT}", source)


def is_also_read(name: str, source: str) -> bool:
    """Whether the code uses a value other than to write to it, which a plain counter or log is not."""
    writing = rf"(?m)^\s*(?:(?:global|nonlocal)\b.*|{re.escape(name)}\b)"
    return bool(re.search(rf"(?<![\w.]){re.escape(name)}\b", re.sub(writing, "", source)))
