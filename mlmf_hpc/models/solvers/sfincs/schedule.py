"""What SFINCS must write, and when, for a campaign's outputs. Its time steps do not depend on that."""

import math

import numpy as np

from mlmf_hpc.config.readers import SPEEDS, TIMES, Reader
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.readers.flood import WINDOWS
from mlmf_hpc.models.solvers.output import Asked, dividing_step
from mlmf_hpc.models.solvers.sfincs.deck import UNSET_BELOW, SfincsDeck

# The variables that SFINCS writes for each window of dtmaxout. The greatest of a maximum's is the same for any windows.
MAXIMA = "zsmax", "hmax", "vmax", "qmax", "windmax"
# These it also writes for each window, but their values depend on the windows.
_OTHERS_BY_WINDOW = "tmax", "t_zsmax"
# The keyword that makes SFINCS write each.
_SWITCHES = {"vmax": "storevelmax", "qmax": "storefluxmax", "tmax": "storetwet"}


def keywords(deck: SfincsDeck, asked: Asked, restartable: bool, names_restart_file: bool) -> dict[str, object]:
    """Those that must be set. Restart files are put in step with the maps, unless the campaign names one."""
    changes: dict[str, object] = {"outputformat": "net", "outputtype_map": None, "outputtype_his": None}
    if deck.span[1] <= deck.first_output:
        return changes
    step = map_step(deck)
    interval = _restart_interval(deck) if restartable else None
    if interval:
        # Compressed maxima move within the file at each write, so a kill can leave another variable in their place.
        changes["nc_deflate_level"] = 0
        if interval < step:
            step = dividing_step(step, interval)
        if deck.setting("dtrstout") > 0 and not names_restart_file:
            changes["dtrstout"] = max(round(interval / step), 1) * step
    if step != deck.map_step:
        changes |= {"dtout": step, "dtmapout": None}
    window = _window(deck, asked, step, longest=step if interval else math.inf)
    if window != deck.setting("dtmaxout"):
        changes["dtmaxout"] = window
    return changes | _room_for_windows(deck, window) | _switches(deck, asked)


def map_step(deck: SfincsDeck) -> float:
    """The deck's time between maps, or else a shorter one, with which there is a map of the run's end."""
    span = deck.span[1] - deck.first_output
    step = deck.map_step if deck.map_step > 0 else span
    rounding = max(deck.time_tolerance - deck.setting("dtmax"), 1e-6 * span)
    last = math.floor(span / step + 1e-6) * step
    if span - last <= rounding:
        return step
    return dividing_step(span, step)


def _restart_interval(deck: SfincsDeck) -> float | None:
    """The seconds until the first restart file is written."""
    if deck.setting("dtrstout") > 0:
        return deck.setting("dtrstout")
    once = deck.setting("trstout") - deck.first_output
    if deck.setting("trstout") > 0 and once > 0:
        return once
    return None


def _window(deck: SfincsDeck, asked: Asked, step: float, longest: float) -> float:
    """The seconds over which each set of maxima is taken. `step` is the time between maps."""
    start, stop = deck.span
    deck_window = deck.setting("dtmaxout") if deck.setting("dtmaxout") > 0 else stop - start
    if asked.of(*TIMES):
        if deck.first_output > start:
            raise RunFailure(f"{asked.of(*TIMES)[0]} needs output from the run's start; take t0out out of the deck")
        longest = min(longest, (stop - start) / WINDOWS)
    maps = round((stop - deck.first_output) / step)
    window = _in_step(step, maps, min(deck_window, longest))
    dependent = [name for name in asked.reading(*MAXIMA, *_OTHERS_BY_WINDOW) if _depends_on_window(asked.readers[name])]
    if not dependent:
        return window
    if deck_window > longest:
        name = dependent[0]
        raise RunFailure(
            f"{name} reads {asked.readers[name].variable} over the deck's dtmaxout, which must be shorter for "
            f'times of flooding or for restarts; give it a quantity or over_time = "max", or set dtmaxout to {window:g}'
        )
    return deck_window


def _depends_on_window(reader: Reader) -> bool:
    return reader.over_time != "max" or reader.variable not in MAXIMA


def _in_step(step: float, maps: int, longest: float) -> float:
    """A window that is a whole part or a multiple of the step, and that divides the run.

    Where two outputs nearly coincide SFINCS gives both one's time, and older versions lose a window that is cut short.
    """
    if longest < step:
        return dividing_step(step, longest)
    most = min(math.floor(longest / step), maps)
    return step * next(count for count in range(most, 0, -1) if maps % count == 0)


def _room_for_windows(deck: SfincsDeck, window: float) -> dict[str, object]:
    """SFINCS sizes its file for the windows until t1out, which has no other effect, and loses any further ones."""
    stop = deck.span[1]
    first_end = deck.first_output + window
    if float(np.float32(first_end)) < first_end - 1e-6 * window:  # All windows end early, so one more follows.
        return {"t1out": stop + window}
    room = max(math.ceil((deck.setting("t1out") - deck.first_output) / window), 1)
    if deck.setting("t1out") >= UNSET_BELOW and room < math.ceil((stop - deck.first_output) / window):
        raise RunFailure("with its t1out, SFINCS cannot write the run's last maxima; take t1out out of the deck")
    return {}


def _switches(deck: SfincsDeck, asked: Asked) -> dict[str, object]:
    changes: dict[str, object] = {key: 1 for name, key in _SWITCHES.items() if asked.reading(name)}
    if asked.of(*SPEEDS):
        changes["storevelmax"] = 1
    if asked.of("max_depth_speed"):
        changes["storefluxmax"] = 1
    # SFINCS times one depth in a run. Outputs that need another are computed from the maxima.
    if asked.of(*TIMES) and not asked.reading("tmax"):
        depth = max(asked.wet_depth(asked.of(*TIMES)[0]), deck.setting("huthresh"))
        changes |= {"storetwet": 1, "twet_threshold": depth}
    return changes
