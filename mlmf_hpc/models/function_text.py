"""A text that changes when a function given in code, or a value that it reads, has changed.

Campaign directories hold the hashes of these texts, so no character of them may change.
"""

import functools
import hashlib
import inspect
import logging
import textwrap
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import PurePath
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import cloudpickle
import numpy as np

from mlmf_hpc.errors import some
from mlmf_hpc.models import function_values, normalised_source
from mlmf_hpc.models.protocol import STATE

log = logging.getLogger("mlmf_hpc")

# How many levels of the function's code and containers are written out. Anything deeper is known by its pickle.
MAX_DEPTH = 8
# The name of the source that holds what release 0.1 missed.
VALUES = "a value that it reads"
_NO_CONTENTS = (ModuleType, type, BuiltinFunctionType, np.ufunc, logging.Logger)


def describe(function: Any, place: str | None = "the model") -> dict[str, str]:
    """Its source, the functions of its own package that it calls, and the values that those read.

    The first entry is computed exactly as in release 0.1, whose directories hold it. The second has the values that
    the first misses. Then comes an entry for each value that the code both reads and writes.
    """
    description = _Description(function, _source)
    texts = {"its code": description.of(function, MAX_DEPTH)}
    texts[VALUES] = "\n".join(description.contents)
    if description.opaque and place:
        log.warning(
            "%s reads a value whose changes cannot be seen (%s). If it changes, use a new directory, or stored runs "
            "will be mixed with new ones",
            place,
            some(sorted(description.opaque)),
        )
    for name, value in description.state.items():
        texts[name + STATE] = _Description(function, _source).with_contents(value, MAX_DEPTH - 1)
    return texts


def normalised(function: Any, renamed: Mapping[str, str]) -> str:
    """The first two entries of `describe` in one text, without comments, layout and the names of functions."""

    def source_of(reached: FunctionType) -> str:
        return normalised_source.of_function(_source(reached), renamed if reached is function else {})

    return _Description(function, source_of).with_contents(function, MAX_DEPTH)


def compiled(function: Any) -> str:
    """The same from its compiled code, which a copy in another process has too."""
    return _Description(function, _bytecode).with_contents(function, MAX_DEPTH)


class _Description:
    """One walk through a function and all that it reaches.

    `of` returns the text of release 0.1. What that text misses is *noted* on the way, in `contents`.
    """

    def __init__(self, function: Any, source: Callable[[FunctionType], str]) -> None:
        unwrapped = getattr(function, "func", function)  # of a functools.partial
        self._home_package = str(getattr(unwrapped, "__module__", "")).partition(".")[0]
        self._source = source
        self._is_read = True  # the code really reads the value in hand, and does not just share a name with it
        self._noting = False  # the text in hand goes to `contents`
        self._noted_classes: set[type] = set()
        self._noted_helpers: set[FunctionType] = set()
        self.contents: list[str] = []
        self.opaque: set[str] = set()  # the types of values that could not be fingerprinted
        self.state: dict[str, Any] = {}  # the values that the code both reads and writes, by name

    def _is_at_home(self, module: object) -> bool:
        return str(module).partition(".")[0] == self._home_package

    def with_contents(self, value: Any, depth: int) -> str:
        text = self.of(value, depth)
        return "\n".join([text, *self.contents])

    def of(self, value: Any, depth: int) -> str:
        if callable(value):
            value = getattr(value, "py_func", value)  # numba's wrapper
        if value is None or isinstance(value, int | float | complex | str | bytes | np.generic | PurePath):
            return repr(value)
        if isinstance(value, np.ndarray) and value.dtype != object:
            if np.ma.is_masked(value):
                self._note([np.ma.getmaskarray(value)], depth)
            return hashlib.sha256(np.asarray(value).tobytes()).hexdigest()
        if depth <= 0:
            self._note_contents(value, depth)
            return "..."
        if isinstance(value, tuple | list):
            return "[" + self._of_parts(tuple(value), depth) + "]"
        if isinstance(value, dict):
            return "{" + self._of_parts([*value.keys(), *value.values()], depth) + "}"
        if isinstance(value, functools.partial):
            return self._of_parts([value.func, value.args, value.keywords], depth)
        if isinstance(value, MethodType):
            return self._of_parts([value.__func__, value.__self__], depth)
        if isinstance(value, FunctionType):
            is_library = depth < MAX_DEPTH - 1 and not self._is_at_home(value.__module__)
            if is_library:
                return value.__qualname__
            return self._of_function(value, depth)
        if self._is_at_home(type(value).__module__) and hasattr(value, "__dict__"):
            return self._of_instance(value, depth)
        self._note_contents(value, depth)
        return type(value).__name__

    def _of_parts(self, parts: Iterable[Any], depth: int) -> str:
        return ", ".join(self.of(part, depth - 1) for part in parts)

    def _of_instance(self, instance: Any, depth: int) -> str:
        methods = [member for member in vars(type(instance)).values() if isinstance(member, FunctionType)]
        source = "\n".join(map(self._source, methods))
        self._note_class(type(instance), depth, as_instance=True)
        settings = {}
        written = {}
        for name, value in vars(instance).items():
            if function_values.is_changed_in_place(f"self.{name}", source):
                written[f"self.{name}"] = value
            else:
                settings[name] = value
        self._note_state(written, source)
        return source + self.of(settings, depth - 1)

    def _of_function(self, function: FunctionType, depth: int) -> str:
        source = self._source(function)
        defaults = self._of_parts([function.__defaults__, function.__kwdefaults__], depth)
        read = self._read_noting_state(function, source)
        named = read if self._noting else function_values.named_by(function)
        named = {name: value for name, value in named.items() if not function_values.is_written(name, source)}

        texts = []
        was_read = self._is_read
        for name, value in named.items():
            self._is_read = was_read and name in read  # An attribute may share its name with an unrelated global.
            texts.append(self.of(value, max(depth - 2, 0)))
        self._is_read = was_read

        if was_read and function_values.reads_settings_from_environment(function):
            self.opaque.add("os.environ")
        self._note({name: value for name, value in read.items() if name not in named}, depth - 1)
        if depth <= 1:
            return f"{source}\n{defaults}, ..."
        values = "{" + ", ".join([*map(repr, named), *texts]) + "}"
        return f"{source}\n{defaults}, {values}"

    def _read_noting_state(self, function: FunctionType, source: str) -> dict[str, Any]:
        read, written = function_values.read_and_written(function, source)
        self._note_state(written, source)
        return read

    def _note(self, values: object, depth: int) -> None:
        if values and self._is_read:
            was_noting = self._noting
            self._noting = True
            self.contents.append(self.of(values, depth))
            self._noting = was_noting

    def _note_state(self, written: Mapping[str, Any], source: str) -> None:
        if self._is_read:
            self.state |= {name: value for name, value in written.items() if function_values.is_also_read(name, source)}

    def _note_class(self, kind: type, depth: int, as_instance: bool = False) -> None:
        new_bases = [
            base for base in kind.__mro__ if self._is_at_home(base.__module__) and base not in self._noted_classes
        ]
        for base in new_bases:
            self._noted_classes.add(base)
            for name, defined in vars(base).items():
                # The function inside a static method, a class method or a property.
                member = getattr(defined, "__func__", None) or getattr(defined, "fget", None) or defined
                is_function = isinstance(member, FunctionType)
                is_in_first_entry = is_function and as_instance and base is kind and member is defined
                if is_in_first_entry:
                    self._note(self._read_noting_state(member, _source(member)), depth - 1)
                elif is_function or not name.startswith(("__", "_abc_")):
                    self._note({name: member}, depth - 1)

    def _note_contents(self, value: Any, depth: int) -> None:
        if isinstance(value, type):
            self._note_class(value, depth)
            return
        if isinstance(value, FunctionType) and self._is_at_home(value.__module__) and value not in self._noted_helpers:
            self._noted_helpers.add(value)  # Helpers are followed to any depth, each once.
            self._note([value], MAX_DEPTH - 2)
            return
        if depth > 0 and callable(value):
            # The function inside np.vectorize, functools.cache and the like.
            wrapped = getattr(value, "pyfunc", getattr(value, "__wrapped__", None))
            if wrapped:
                self._note([wrapped], depth)
                return
        if self._is_read and not isinstance(value, (*_NO_CONTENTS, FunctionType)):
            self._note_pickle(value)

    def _note_pickle(self, value: Any) -> None:
        """A library's object, such as a table or an interpolator, is known by its pickle."""
        if isinstance(value, set | frozenset):
            value = sorted(value, key=repr)
        digest = hashlib.sha256()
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


def _source(function: FunctionType) -> str:
    if function.__name__ != "<lambda>":  # The source of a lambda is its whole line.
        with suppress(OSError):
            return textwrap.dedent(inspect.getsource(function.__code__))
    return _bytecode(function)


def _bytecode(function: FunctionType) -> str:
    texts = []
    for code in function_values.codes_of(function):
        constants = [constant for constant in code.co_consts if not isinstance(constant, CodeType)]
        texts.append(repr((code.co_code, code.co_names, constants)))
    return "".join(texts)
