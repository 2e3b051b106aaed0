"""The keys that say how a table's file is read. They are the reading options of a measured record."""

from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import BeforeValidator

from mlmf_hpc.config.schema import Count, Integer, Line, Name, Section
from mlmf_hpc.messages import Mention, Message, Option, Part

if TYPE_CHECKING:
    from mlmf_hpc.observations.options import ReadOptions


def as_list(value: Any) -> Any:
    """A list of one needs no brackets."""
    return [value] if isinstance(value, str) else value


class TableFile(Section):
    file: Line
    encoding: Line | None = None
    sheet: Line | None = None
    separator: str | None = None
    decimal: Literal["point", "comma"] | None = None
    header_line: Integer | None = None
    first_line: Count | None = None
    last_line: Count | None = None
    names: tuple[Name, ...] = ()
    ignore: Annotated[tuple[Name, ...], BeforeValidator(as_list)] = ()
    missing: Annotated[tuple[str, ...], BeforeValidator(as_list)] = ()
    where: Annotated[tuple[Line, ...], BeforeValidator(as_list)] = ()

    def read_options(self) -> "ReadOptions":
        from mlmf_hpc.observations.options import ReadOptions

        return ReadOptions(**{key: getattr(self, key) for key in TableFile.model_fields if key != "file"})

    @classmethod
    def worded(cls, message: str, table: str) -> Message:
        """A reader's option, such as --sheet, becomes the key of this table."""

        def wording(mention: Mention) -> Part:
            if not isinstance(mention, Option) or mention.keyword not in cls.model_fields:
                return mention
            if mention.value is None:
                return f"{table}.{mention.keyword}"
            return f'{table}.{mention.keyword} = "{mention.value}"'

        return Message.of(message).worded(wording)
