"""What XBeach must write, and when, for a campaign's outputs.

It shortens time steps to meet each output's time, so the deck's own times are kept wherever they serve.
"""

import math
import re
from pathlib import Path

import numpy as np

from mlmf_hpc.config.readers import OVER_THE_RUN, TIMES
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.readers.flood import WINDOWS
from mlmf_hpc.models.solvers import grids
from mlmf_hpc.models.solvers.output import Asked, dividing_step
from mlmf_hpc.models.solvers.xbeach.deck import XBeachDeck, fitted

# With these counts, XBeach chooses the variables of its maps itself, and they include zs and zb.
_CHOSEN_BY_XBEACH = -1, 999
# The names of the statistics that XBeach takes over each window of tintm.
_BY_WINDOW = re.compile(r".+_(mean|var|min|max)")
# The quantities that are computed from those.
FROM_MAXIMA = *OVER_THE_RUN, "runup"


def apply(deck: XBeachDeck, asked: Asked) -> None:
    deck.set({"outputformat": "netcdf"})
    _ask_for_maps(deck)
    if asked.of(*FROM_MAXIMA):
        _ask_for_statistics(deck, asked)


def _ask_for_maps(deck: XBeachDeck) -> None:
    if deck.number("nglobalvar", -1) not in _CHOSEN_BY_XBEACH:
        deck.extend_list("nglobalvar", ["zs", "zb"])
    times_file = deck.file("tsglobal")
    if times_file:
        _add_end(deck, times_file)
        return
    step = map_step(deck)
    if step != deck_map_step(deck):
        deck.set({"tintg": fitted(step)})


def _ask_for_statistics(deck: XBeachDeck, asked: Asked) -> None:
    if asked.of(*TIMES) and deck.first_output > 0:
        raise RunFailure(f"{asked.of(*TIMES)[0]} needs output from the run's start; set keywords.tstart = 0")
    deck.extend_list("nmeanvar", _statistics(deck, asked))
    seconds = window(deck, asked)
    if seconds and seconds != deck_window(deck):
        deck.set({"tintm": fitted(seconds)})


def _statistics(deck: XBeachDeck, asked: Asked) -> list[str]:
    """The variables whose least, mean and greatest value in each window are needed."""
    variables = ["zs"]
    if deck.bed_moves:
        variables += ["hh", "zb"]
    if asked.times_and_speeds:
        variables += ["hh"]
    if asked.of("max_speed"):
        variables += ["u", "v"]
    if asked.of("max_depth_speed"):
        variables += ["qx", "qy"]
    return variables


def _length(deck: XBeachDeck) -> float:
    return deck.span[1] - deck.first_output


def deck_map_step(deck: XBeachDeck) -> float:
    return deck.number("tintg", deck.number("tint", 1))


def deck_window(deck: XBeachDeck) -> float:
    return min(deck.number("tintm", _length(deck)), _length(deck))


def map_step(deck: XBeachDeck) -> float:
    """The deck's time between maps, or else a shorter one, with which there is a map of the run's end."""
    return _reaching_end(deck, deck_map_step(deck))


def _reaching_end(deck: XBeachDeck, step: float) -> float:
    """XBeach writes only after whole steps, which it counts in its internal seconds."""
    length = _length(deck)
    if length <= 0 or step <= 0:
        return step
    internal_length = deck.span[1] / deck.internal_second - deck.first_output / deck.internal_second

    def reaches_end(candidate: float) -> bool:
        as_read = float(fitted(candidate))
        whole_steps = math.floor(internal_length / (as_read / deck.internal_second))
        return math.isclose(whole_steps * as_read, length, rel_tol=1e-5)

    if reaches_end(step):
        return step
    return dividing_step(length, step, reaches_end)


def window(deck: XBeachDeck, asked: Asked) -> float | None:
    """The seconds over which each set of statistics is taken. None if the deck's file of times serves."""
    needing_short_windows = asked.times_and_speeds
    times_file = deck.file("tsmean")
    if times_file:
        if needing_short_windows or grids.read_rows(times_file, 1).max(initial=0) < deck.span[1]:
            name = (needing_short_windows or asked.of(*FROM_MAXIMA))[0]
            raise RunFailure(f"{name} needs even windows up to the run's end; give the deck tintm in place of tsmean")
        return None
    reading_statistics = [name for name, variable in asked.variables.items() if _BY_WINDOW.fullmatch(variable)]
    longest = deck_window(deck)
    # On a bed that moves, shorter windows tell better which level a cell had while it was wet.
    if needing_short_windows or (deck.bed_moves and not reading_statistics):
        longest = min(longest, dividing_step(_length(deck), _length(deck) / WINDOWS))
    seconds = _reaching_end(deck, longest)
    if reading_statistics and seconds != deck_window(deck):
        raise RunFailure(
            f"{reading_statistics[0]} reads a statistic over the deck's tintm, and {asked.of(*FROM_MAXIMA)[0]} needs "
            f"other windows; set keywords.tintm = {fitted(seconds)} for both"
        )
    return seconds


def _add_end(deck: XBeachDeck, path: Path) -> None:
    """To a file of times, whose first line counts them. XBeach divides them by morfac, whatever morfacopt says."""
    times = grids.read_rows(path, 1)[:, 0]
    if len(times):
        count = round(times[0])
        times = times[1 : 1 + count]
    end = deck.span[1] * deck.morphological_factor / deck.internal_second
    if not np.isclose(times, end).any():
        times = np.append(times[times < end], end)
        grids.write_text(path, np.append(len(times), times))
