"""What the names of columns, and of buildings' types, say."""

import re
import unicodedata
from enum import Enum

from mlmf_hpc.fields import units

_CURRENCIES = r"[km]?(euros?|eur|usd|gbp|aud|nzd|cad|chf|dkk|nok|sek|jpy|cny|inr|[€$£¥])"
CURRENCY = re.compile(rf"(?<![a-z]){_CURRENCIES}(?![a-z])", re.IGNORECASE)
_AREA_UNITS = r"(k?m|ft)\^?[2²]|sq\.?[ _]?(k?m|ft)|square[ _](met(er|re)s?|foot|feet)|ha|hectares?|acres?"
_AREA_UNIT = re.compile(rf"(?<![a-z])({_AREA_UNITS})(?![a-z])", re.IGNORECASE)
# As in EUR/m2, value_per_ha, eur_m2 and "EUR m-2".
_PER_AREA = re.compile(
    rf"(?:/|(?<![a-z])per|(?<![a-z]){_CURRENCIES}_)[ _]?(?P<area>{_AREA_UNITS})(?![a-z])"
    r"|(?<![a-z])(?P<length>k?m|ft)(\^|\*\*)?[-⁻−][2²]|(?<![a-z])(?P<inverse>ha)\^?-1",
    re.IGNORECASE,
)
_MULTIPLE = re.compile(
    r"(?<![a-z])([km](eur|usd|gbp|[€$£])|[€$£] ?[km](?![a-z/2²])|thousands?|millions?|mln|mio)|x ?1[,.]?000",
    re.IGNORECASE,
)
_UNIT_AT_THE_END = re.compile(rf"[ _-]+(in[ _])?({_CURRENCIES}|{_AREA_UNITS}|[cm]?m|ft|feet|met(er|re)s|inches)$")


class Part(Enum):
    STRUCTURE = "struct(ure|ural)?s?|buildings?|bldg"
    CONTENTS = "cont|contents?"
    INVENTORY = "inventory"


def plain(name: str) -> str:
    """Without its case, and a unit in brackets."""
    name = unicodedata.normalize("NFKC", name)
    return name.replace("[", "(").partition("(")[0].replace("%", "").strip().casefold()


def squashed(name: str) -> str:
    """Only the letters and digits, without any unit, so that "Floor height (ft)" and floor_height_m are alike."""
    return re.sub(r"[\W_]", "", _UNIT_AT_THE_END.sub("", _PER_AREA.sub("", plain(name)).rstrip(" _")))


def type_name(word: str) -> str:
    """The same for House and house, and for 11 and 11.0."""
    if re.fullmatch(r"\d{1,15}(\.0*)?", word.strip()):
        return str(int(float(word)))
    return plain(word) or word.strip().casefold()


def part_named(word: str) -> Part | None:
    return next((part for part in Part if re.fullmatch(part.value, word.strip(), re.IGNORECASE)), None)


def split_part(name: str) -> tuple[Part | None, str]:
    """The part that begins or ends a name, as in house_contents, and the rest of the name."""
    for part in Part:
        pattern = rf"(?:(?:{part.value})(?:[\W_]+|$)(.*)|(.*?)[\W_]+(?:{part.value}))"
        match = re.fullmatch(pattern, plain(name))
        if match:
            return part, match[1] or match[2] or ""
    return None, plain(name)


def length_unit_in(text: str) -> str | None:
    """The unit of length that a column's name or a remark mentions."""
    words = re.findall(r"[^\W\d_]+", text.casefold())
    # In "depth in cm" it is no inch.
    candidates = [word for word in words[:-1] if word != "in"] + words[-1:]
    return next(filter(units.metres_in, reversed(candidates)), None)


def area_unit_in(text: str) -> str | None:
    mention = _AREA_UNIT.search(text)
    return mention[0] if mention else None


def per_area_in(text: str) -> str | None:
    """The unit of area in text such as EUR/m2."""
    mention = _PER_AREA.search(text)
    if not mention:
        return None
    return f"{mention['length']}2" if mention["length"] else mention["area"] or mention["inverse"]


def multiple_in(text: str) -> str | None:
    """The words that make money thousands or millions, as k€ does."""
    mention = _MULTIPLE.search(text)
    return mention[0] if mention else None


def without_areas(text: str) -> str:
    """So that the m of EUR/m2 is not taken for a length."""
    return _AREA_UNIT.sub("", _PER_AREA.sub("", text))
