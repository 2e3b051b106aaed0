"""The `[[models]]` tables. Each kind of model is named by the key that says what to run."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any, ClassVar

from pydantic import BeforeValidator, Field, PlainValidator, SerializeAsAny, field_serializer

from mlmf_hpc.config.schema import Count, Duration, Integer, Line, Name, Positive, Section

IN_CODE = "<a function of the program that made this campaign>"


def _function(value: Any) -> Any:
    if callable(value) or value == IN_CODE:
        return value
    module, _, name = str(value).rpartition(":")
    if not module or not all(part.isidentifier() for part in name.split(".")):
        raise ValueError(f'must look like "model.py:function" or "package.module:function", not {value!r}')
    return value


Function = Annotated[str | Callable[..., Any], PlainValidator(_function)]


class ModelSpec(Section):
    kind: ClassVar[str]
    # Keys that change how or where a run happens, but not what it gives.
    operational: ClassVar[frozenset[str]] = frozenset(
        {"name", "levels", "cost", "timeout", "retries", "cores", "files"}
    )

    name: Name
    levels: tuple[Integer, ...] | None = None
    cost: tuple[Positive, ...] | None = None
    timeout: Duration | None = None
    retries: Annotated[Integer, Field(ge=0, le=100)] = 2
    cores: Count = 1
    files: tuple[Line, ...] = ()


class PythonSpec(ModelSpec):
    kind = "python"

    python: Function
    vectorized: bool = False

    @field_serializer("python", when_used="json")
    def _as_text(self, value: Any) -> str:
        return value if isinstance(value, str) else IN_CODE


SPECS: dict[str, type[ModelSpec]] = {spec.kind: spec for spec in (PythonSpec,)}


def _choose(data: Any) -> Any:
    if not isinstance(data, Mapping):
        return data
    kinds = [kind for kind in SPECS if kind in data]
    if len(kinds) != 1:
        raise ValueError(f"needs exactly one of these keys, to say what to run: {', '.join(SPECS)}")
    return SPECS[kinds[0]].model_validate(data)


AnyModel = Annotated[SerializeAsAny[ModelSpec], BeforeValidator(_choose)]
