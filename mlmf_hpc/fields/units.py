"""Units of length, area, volume, speed and time, as files spell them."""

import re

FOOT = 0.3048
_SURVEY_FOOT = 1200 / 3937
# In metres.
_LENGTHS = {
    **dict.fromkeys(("m", "meter", "meters", "metre", "metres"), 1.0),
    **dict.fromkeys(("km", "kilometer", "kilometers", "kilometre", "kilometres"), 1000.0),
    "dm": 0.1,
    **dict.fromkeys(("cm", "centimeter", "centimeters", "centimetre", "centimetres"), 0.01),
    **dict.fromkeys(("mm", "millimeter", "millimeters", "millimetre", "millimetres"), 0.001),
    **dict.fromkeys(("ft", "foot", "feet", "international foot", "international feet"), FOOT),
    **dict.fromkeys(("us survey foot", "us survey feet", "us-ft", "ftus", "foot us"), _SURVEY_FOOT),
    **dict.fromkeys(("in", "inch", "inches"), 0.0254),
}
# In seconds.
_DURATIONS = {
    **dict.fromkeys(("ms", "millisecond", "milliseconds"), 0.001),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
    **dict.fromkeys(("d", "day", "days"), 86400.0),
}
# In square metres, and in cubic metres: those that are not named for a length.
_AREAS = {
    **dict.fromkeys(("ha", "hectare", "hectares"), 1e4),
    **dict.fromkeys(("ac", "acre", "acres"), 43_560 * FOOT**2),
}
_VOLUMES = dict.fromkeys(("acre-ft", "acre-feet", "acre ft", "acre feet", "ac-ft"), 43_560 * FOOT**3)
# As in m2, km², sq ft and cubic metres.
_SQUARED = re.compile(r"(?P<before>[a-z]+)\^?[2²]|(?:sq\.? ?|square )(?P<after>[a-z]+)")
_CUBED = re.compile(r"(?P<before>[a-z]+)\^?[3³]|(?:cu\.? ?|cubic )(?P<after>[a-z]+)")
# As in m/s, m s-1 and m.s^-1.
_SPEED = re.compile(r"(?P<length>[a-z]+)(?: ?(?:/| per ) ?(?P<after>[a-z]+)|[ .*](?P<inverse>[a-z]+)(?:\^|\*\*)?-1)")
# As in "0.3048 metre", which is how PROJ writes a foot.
_MULTIPLE_OF_A_METRE = re.compile(r"(\d+(?:\.\d+)?) ?(?:m|metre|meter)")


def _plain(units: str | None) -> str:
    return (units or "").strip().lower().replace("_", " ")


def metres_in(units: str | None) -> float | None:
    """None if these are no units of length."""
    multiple = _MULTIPLE_OF_A_METRE.fullmatch(_plain(units))
    if multiple:
        return float(multiple[1]) or None
    return _LENGTHS.get(_plain(units))


def _power_of_a_length(units: str | None, pattern: re.Pattern[str], power: int) -> float | None:
    parts = pattern.fullmatch(_plain(units))
    metres = metres_in(parts["before"] or parts["after"]) if parts else None
    return metres**power if metres else None


def square_metres_in(units: str | None) -> float | None:
    """None if these are no units of area."""
    return _AREAS.get(_plain(units)) or _power_of_a_length(units, _SQUARED, 2)


def cubic_metres_in(units: str | None) -> float | None:
    """None if these are no units of volume."""
    return _VOLUMES.get(_plain(units)) or _power_of_a_length(units, _CUBED, 3)


def seconds_in(units: str | None) -> float | None:
    """Also for a clock's units, such as "hours since 1970-01-01". None if these are no units of time."""
    return _DURATIONS.get(_plain(units).partition(" since")[0].strip())


def metres_a_second_in(units: str | None) -> float | None:
    """None if these are no units of speed."""
    parts = _SPEED.fullmatch(_plain(units))
    if not parts:
        return None
    metres = metres_in(parts["length"])
    seconds = seconds_in(parts["after"] or parts["inverse"])
    if not metres or not seconds:
        return None
    return metres / seconds


def _ratio(given: str | None, wanted: str | None) -> float | None:
    for size_of in (metres_in, square_metres_in, cubic_metres_in, metres_a_second_in, seconds_in):
        given_size = size_of(given)
        wanted_size = size_of(wanted)
        if given_size and wanted_size:
            return given_size / wanted_size
    return None


def are_alike(given: str | None, wanted: str | None) -> bool:
    """Whether both are known, and of one kind."""
    return _ratio(given, wanted) is not None


def factor(given: str | None, wanted: str | None) -> float:
    """What takes a value from the given units to the wanted ones. It is 1 unless they are alike."""
    return _ratio(given, wanted) or 1.0
