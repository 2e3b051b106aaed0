"""What XBeach must write, and when, for a campaign's outputs.

It shortens time steps to meet each output's time, so the deck's own times are kept wherever they serve.
"""

import math
import re
from pathlib import Path

import numpy as np

from mlmf_hpc.config.readers import OVER_THE_RUN, TIMES
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.solvers import grids
from mlmf_hpc.models.solvers.flood import WINDOWS
from mlmf_hpc.models.solvers.output import Asked, dividing_step
from mlmf_hpc.models.solvers.xbeach.deck import Deck, fitted

# With these counts, XBeach chooses the variables of its maps itself, and they include zs and zb.
_OWN_CHOICE = -1, 999
_BY_WINDOW = re.compile(r".+_(mean|var|min|max)")
FROM_MAXIMA = *OVER_THE_RUN, "runup"


def apply(deck: Deck, asked: Asked) -> None:
    deck.set({"outputformat": "netcdf"})
    if deck.number("nglobalvar", -1) not in _OWN_CHOICE:
        deck.extend_list("nglobalvar", ["zs", "zb"])
    if times := deck.file("tsglobal"):
        _add_end(deck, times)
    elif (step := map_step(deck)) != own_map_step(deck):
        deck.set({"tintg": fitted(step)})
    if asked.of(*FROM_MAXIMA):
        if asked.of(*TIMES) and deck.first_output > 0:
            raise RunFailure(f"{asked.of(*TIMES)[0]} needs output from the run's start; set keywords.tstart = 0")
        deck.extend_list("nmeanvar", _statistics(deck, asked))
        if (seconds := window(deck, asked)) and seconds != own_window(deck):
            deck.set({"tintm": fitted(seconds)})


def _statistics(deck: Deck, asked: Asked) -> list[str]:
    """The variables whose least, mean and greatest value in each window are needed."""
    found = ["zs"]
    if deck.bed_moves:
        found += ["hh", "zb"]
    if asked.times_and_speeds:
        found += ["hh"]
    if asked.of("max_speed"):
        found += ["u", "v"]
    if asked.of("max_depth_speed"):
        found += ["qx", "qy"]
    return found


def _length(deck: Deck) -> float:
    return deck.span[1] - deck.first_output


def own_map_step(deck: Deck) -> float:
    return deck.number("tintg", deck.number("tint", 1))


def own_window(deck: Deck) -> float:
    return min(deck.number("tintm", _length(deck)), _length(deck))


def map_step(deck: Deck) -> float:
    """The deck's time between maps, or else a shorter one, with which there is a map of the run's end."""
    return _reaching_end(deck, own_map_step(deck))


def _reaching_end(deck: Deck, step: float) -> float:
    """XBeach writes only after whole steps, which it counts in its own seconds."""
    length = _length(deck)
    if length <= 0 or step <= 0:
        return step
    own_length = deck.span[1] / deck.own_second - deck.first_output / deck.own_second

    def reaches_end(candidate: float) -> bool:
        read = float(fitted(candidate))
        return math.isclose(math.floor(own_length / (read / deck.own_second)) * read, length, rel_tol=1e-5)

    return step if reaches_end(step) else dividing_step(length, step, reaches_end)


def window(deck: Deck, asked: Asked) -> float | None:
    """The seconds over which each set of statistics is taken. None if the deck's file of times serves."""
    own_readers = asked.reading(lambda variable: bool(_BY_WINDOW.fullmatch(variable)))
    needs_short = asked.times_and_speeds
    if times := deck.file("tsmean"):
        if needs_short or grids.read_rows(times, 1).max(initial=0) < deck.span[1]:
            name = (needs_short or asked.of(*FROM_MAXIMA))[0]
            raise RunFailure(f"{name} needs even windows up to the run's end; give the deck tintm in place of tsmean")
        return None
    longest = own_window(deck)
    # On a bed that moves, shorter windows tell better which level a cell had while it was wet.
    if needs_short or (deck.bed_moves and not own_readers):
        longest = min(longest, dividing_step(_length(deck), _length(deck) / WINDOWS))
    found = _reaching_end(deck, longest)
    if own_readers and found != own_window(deck):
        raise RunFailure(
            f"{own_readers[0]} reads a statistic over the deck's tintm, and {asked.of(*FROM_MAXIMA)[0]} needs other "
            f"windows; set keywords.tintm = {fitted(found)} for both"
        )
    return found


def _add_end(deck: Deck, path: Path) -> None:
    """To a file of times, whose first line counts them. XBeach divides them by morfac, whatever morfacopt says."""
    rows = grids.read_rows(path, 1)[:, 0]
    times = rows[1 : 1 + round(rows[0])] if len(rows) else rows
    end = deck.span[1] * deck.morphological_factor / deck.own_second
    if not np.isclose(times, end).any():
        times = np.append(times[times < end], end)
        grids.write_text(path, np.append(len(times), times))
