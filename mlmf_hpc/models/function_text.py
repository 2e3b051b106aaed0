"""A text that changes when a function given in code, or a value that it reads, has changed."""

import dis
import functools
import hashlib
import inspect
import logging
import re
import sysconfig
import textwrap
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from itertools import chain
from pathlib import PurePath
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import cloudpickle
import numpy as np

from mlmf_hpc.errors import some
from mlmf_hpc.models import essence
from mlmf_hpc.models.protocol import STATE

log = logging.getLogger("mlmf_hpc")

# Of the function's own code and containers. Anything deeper is fingerprinted whole, by its pickle.
MAX_DEPTH = 8
VALUES = "a value that it reads"
_OF_THE_JOB = re.compile(r"\w+_NUM_THREADS|(SLURMD?|PBS|LSB|MLMF)_\w+|CUDA_VISIBLE_DEVICES|TMPDIR")
_NO_CONTENTS = (ModuleType, type, BuiltinFunctionType, np.ufunc, logging.Logger)


def describe(function: Any, place: str | None = "the model") -> dict[str, str]:
    """Its source, the functions of its own package that it calls, and the values that those read.

    The first entry is computed exactly as in release 0.1, whose directories hold it. The second has all that it misses.
    """
    description = _Description(function, _source)
    found = {"its code": description.of(function, MAX_DEPTH)}
    if description.opaque and place:
        log.warning(
            "%s reads a value whose changes cannot be seen (%s). If it changes, use a new directory, or stored runs "
            "will be mixed with new ones",
            *(place, some(sorted(description.opaque))),
        )
    return found | {VALUES: "\n".join(description.contents)}


def state_of(function: Any) -> dict[str, str]:
    """A text for each value that `describe` leaves out because the code writes to it, though it also reads it."""
    description = _Description(function, _source)
    description.of(function, MAX_DEPTH)
    found = {}
    for name, value in description.state.items():
        own = _Description(function, _source)
        found[name + STATE] = "\n".join([own.of(value, MAX_DEPTH - 1), *own.contents])
    return found


def essence_of(function: Any, renamed: Mapping[str, str]) -> str:
    """Both entries of `describe` in one text, without comments, layout and the names of functions."""
    description = _Description(
        function, lambda own: essence.of_function(_source(own), renamed if own is function else {})
    )
    return "\n".join([description.of(function, MAX_DEPTH), *description.contents])


def compiled(function: Any) -> str:
    """The same from its compiled code, which a copy in another process has too."""
    description = _Description(function, _bytecode)
    return "\n".join([description.of(function, MAX_DEPTH), *description.contents])


class _Description:
    def __init__(self, function: Any, source: Callable[[FunctionType], str]) -> None:
        home = str(getattr(getattr(function, "func", function), "__module__", "")).partition(".")[0]
        self._source = source
        self._home = home
        self._is_read = True
        self._classes = set[type]()
        self._deep: set[FunctionType] = set()
        self._noting = False  # the text in hand goes to `contents`
        self.contents: list[str] = []
        self.opaque: set[str] = set()  # the types of values that could not be fingerprinted
        self.state: dict[str, Any] = {}  # the values that the code both reads and writes, by name

    def _is_own(self, module: object) -> bool:
        return str(module).partition(".")[0] == self._home

    def _note(self, values: object, depth: int) -> None:
        if values and self._is_read:
            was_noting = self._noting
            self._noting = True
            self.contents.append(self.of(values, depth))
            self._noting = was_noting

    def _note_state(self, written: Mapping[str, Any], source: str) -> None:
        if self._is_read:
            self.state |= {name: value for name, value in written.items() if _is_also_read(name, source)}

    def of(self, value: Any, depth: int) -> str:
        def inner(*parts: Any) -> str:
            return ", ".join(self.of(part, depth - 1) for part in parts)

        value = getattr(value, "py_func", value) if callable(value) else value  # numba's wrapper
        if value is None or isinstance(value, int | float | complex | str | bytes | np.generic | PurePath):
            return repr(value)
        if isinstance(value, np.ndarray) and value.dtype != object:
            self._note([np.ma.getmaskarray(value)] * bool(np.ma.is_masked(value)), depth)
            return hashlib.sha256(np.asarray(value).tobytes()).hexdigest()
        if depth <= 0:
            self._note_contents(value, depth)
            return "..."
        if isinstance(value, tuple | list):
            return f"[{inner(*value)}]"
        if isinstance(value, dict):
            return f"{{{inner(*value.keys(), *value.values())}}}"
        if isinstance(value, functools.partial):
            return inner(value.func, value.args, value.keywords)
        if isinstance(value, MethodType):
            return inner(value.__func__, value.__self__)
        if isinstance(value, FunctionType):
            is_library = depth < MAX_DEPTH - 1 and not self._is_own(value.__module__)
            return value.__qualname__ if is_library else self._of_function(value, depth)
        kind = type(value)
        if self._is_own(kind.__module__) and hasattr(value, "__dict__"):
            source = "\n".join(
                self._source(member) for member in vars(kind).values() if isinstance(member, FunctionType)
            )
            self._note_class(kind, depth, as_instance=True)
            settings = {k: v for k, v in vars(value).items() if not _is_state(f"self.{k}", source)}
            self._note_state({f"self.{k}": v for k, v in vars(value).items() if k not in settings}, source)
            return source + inner(settings)
        self._note_contents(value, depth)
        return kind.__name__

    def _read_noting_state(self, function: FunctionType, source: str) -> dict[str, Any]:
        read = _read(function, source)
        self._note_state({name: value for name, value in _loaded(function).items() if name not in read}, source)
        return read

    def _of_function(self, function: FunctionType, depth: int) -> str:
        source = self._source(function)
        defaults = [self.of(v, depth - 1) for v in (function.__defaults__, function.__kwdefaults__)]
        read = self._read_noting_state(function, source)
        named = read if self._noting else _named(function)
        named = {name: value for name, value in named.items() if not _is_state(name, source, r"|\s*=[^=]")}
        texts = []
        was_read = self._is_read
        for name, value in named.items():
            self._is_read = was_read and name in read  # An attribute may share its name with an unrelated global.
            texts.append(self.of(value, depth - 2 if depth > 1 else 0))
        self._is_read = was_read
        if was_read and _reads_settings_from_environment(function):
            self.opaque.add("os.environ")
        self._note({name: value for name, value in read.items() if name not in named}, depth - 1)
        values = f"{{{', '.join([*map(repr, named), *texts])}}}" if depth > 1 else "..."
        return f"{source}\n{', '.join([*defaults, values])}"

    def _note_class(self, kind: type, depth: int, as_instance: bool = False) -> None:
        for own in [base for base in kind.__mro__ if self._is_own(base.__module__) and base not in self._classes]:
            self._classes.add(own)
            for name, member in vars(own).items():
                member = getattr(member, "__func__", None) or getattr(member, "fget", None) or member
                if isinstance(member, FunctionType) and as_instance and own is kind and member is vars(own)[name]:
                    # Its source is in the first entry.
                    self._note(self._read_noting_state(member, _source(member)), depth - 1)
                elif isinstance(member, FunctionType) or not name.startswith(("__", "_abc_")):
                    self._note({name: member}, depth - 1)

    def _note_contents(self, value: Any, depth: int) -> None:
        """A library's object, such as a table or an interpolator, is known by its pickle."""
        if isinstance(value, type):
            self._note_class(value, depth)
        elif isinstance(value, FunctionType) and self._is_own(value.__module__) and value not in self._deep:
            self._deep.add(value)  # Helpers are followed to any depth, each once.
            self._note([value], MAX_DEPTH - 2)
        elif (
            depth > 0 and callable(value) and (inside := getattr(value, "pyfunc", getattr(value, "__wrapped__", None)))
        ):
            self._note([inside], depth)  # np.vectorize, functools.cache and the like
        elif self._is_read and not isinstance(value, (*_NO_CONTENTS, FunctionType)):
            digest = hashlib.sha256()
            value = sorted(value, key=repr) if isinstance(value, set | frozenset) else value
            try:
                _Pickler(SimpleNamespace(write=digest.update)).dump(value)
                self.contents.append(digest.hexdigest())
            except Exception:
                self.opaque.add(type(value).__name__)


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: Any) -> None:
        super().__init__(file)
        self.fast = True  # Otherwise the bytes depend on which equal objects happen to be the same one.

    def reducer_override(self, value: Any) -> Any:
        # NumPy's global generator, which every SciPy distribution refers to, differs in each process.
        if value is np.random.mtrand._rand:
            return str, ()
        # SciPy's newer distributions remember what they have computed.
        if type(value).__module__.startswith("scipy.stats.") and hasattr(type(value), "icdf"):
            return str, (repr(value),)
        return super().reducer_override(value)


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def _reads_settings_from_environment(function: FunctionType) -> bool:
    """Variables that only say where and how a run happens are no settings of the model."""
    codes = list(_codes(function.__code__))
    variables = [c for code in codes for c in code.co_consts if isinstance(c, str) and re.fullmatch(r"[A-Z_]\w+", c)]
    is_of_job = bool(variables) and all(map(_OF_THE_JOB.fullmatch, variables))
    return not is_of_job and any(name in ("environ", "getenv") for code in codes for name in code.co_names)


def _source(function: FunctionType) -> str:
    if function.__name__ != "<lambda>":  # The source of a lambda is its whole line.
        try:
            return textwrap.dedent(inspect.getsource(function.__code__))
        except OSError:
            pass
    return _bytecode(function)


def _bytecode(function: FunctionType) -> str:
    return "".join(
        repr((code.co_code, code.co_names, [c for c in code.co_consts if not isinstance(c, CodeType)]))
        for code in _codes(function.__code__)
    )


def _named(function: FunctionType) -> dict[str, Any]:
    """The globals that share a name with anything in the function, and its closure."""
    names = sorted({name for code in _codes(function.__code__) for name in code.co_names})
    found = {name: function.__globals__[name] for name in names if name in function.__globals__}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        found[name] = cell.cell_contents
    return found


def _operands(function: FunctionType) -> defaultdict[str, set[Any]]:
    """By the name of each instruction, the names and texts that the function uses it with."""
    names = defaultdict[str, set[Any]](set)
    for step in chain.from_iterable(map(dis.get_instructions, _codes(function.__code__))):
        names[step.opname].add(step.argval if isinstance(step.argval, str) else None)
    return names


def _loaded(function: FunctionType) -> dict[str, Any]:
    """The outside values that the function uses."""
    loaded = _operands(function)["LOAD_GLOBAL"].union(function.__code__.co_freevars)
    return {name: value for name, value in _named(function).items() if name in loaded}


def _read(function: FunctionType, source: str) -> dict[str, Any]:
    """The outside values that the function reads and does not itself change, also as in `settings.CREST`."""
    names = _operands(function)
    read = _loaded(function).keys() - names["STORE_GLOBAL"] - names["STORE_DEREF"]
    found = {name: value for name, value in _named(function).items() if name in read and not _is_state(name, source)}
    for name, value in _named(function).items():
        # Of a dictionary that the code also writes to, the entries that it names and leaves alone.
        keys = (
            [key for key in names["LOAD_CONST"] if key]
            if isinstance(value, dict) and name in read - found.keys()
            else []
        )
        for key in sorted(key for key in keys if key in value):
            if not any(_is_state(f"{name}[{quote}{key}{quote}]", source, r"|\s*=[^=]") for quote in "'\""):
                found[f"{name}[{key!r}]"] = value[key]
        if isinstance(value, FunctionType) and name in read:
            attributes = sorted(vars(value).keys() & names["LOAD_ATTR"] - names["STORE_ATTR"])
            found |= {f"{name}.{attribute}": vars(value)[attribute] for attribute in attributes}
    for module in [value for value in found.values() if isinstance(value, ModuleType) and _is_users(value)]:
        attributes = sorted(vars(module).keys() & (names["LOAD_ATTR"] | names["LOAD_METHOD"]))
        found |= {f"{module.__name__}.{name}": vars(module)[name] for name in attributes}
    return found


def _is_users(module: ModuleType) -> bool:
    """Whether it is no part of Python or of an installed library."""
    file = getattr(module, "__file__", None)
    return bool(file) and not str(file).startswith(sysconfig.get_path("stdlib")) and "site-packages" not in str(file)


def _is_state(name: str, source: str, other_changes: str = "") -> bool:
    """Whether the code itself changes the value in place, as it does a counter or a cache."""
    changed = r"\.(append|extend|add|update|setdefault|pop)\(|(\[.*\])?\s*[-+]=|\[.*\]\s*=[^=]"
    return bool(re.search(rf"(?m)^\s*{re.escape(name)}({changed}{other_changes})", source))


def _is_also_read(name: str, source: str) -> bool:
    """Whether the code uses a value other than to write to it, which a plain counter or log is not."""
    writing = rf"(?m)^\s*(?:(?:global|nonlocal)\b.*|{re.escape(name)}\b)"
    return bool(re.search(rf"(?<![\w.]){re.escape(name)}\b", re.sub(writing, "", source)))
