"""params.txt, read as XBeach reads it."""

import math
import re
from collections.abc import Iterable

from mlmf_hpc.models.readers.formats.table import number
from mlmf_hpc.models.solvers.grids import Shape
from mlmf_hpc.models.solvers.keywords import Keywords

# XBeach's default number of cells alongshore.
_DEFAULT_NY = 2
# Its default length of a run, in seconds.
_DEFAULT_TSTOP = 2000
# Its default depth of a dry cell, in metres.
_DEFAULT_EPS = 0.005
# XBeach reads only so many characters of a real number, and so takes 8.51234567e-05 for 8.5.
_NUMBER_WIDTH = 10
# Cutting off digits that change a number by less than this share is harmless.
_HARMLESS_CUT = 1e-4
# The keywords that name a file, and do not end in "file".
_OTHER_FILES = "ne_layer", "tsglobal", "tspoints", "tsmean"


def fitted(value: float) -> str:
    """The number in as many digits as XBeach reads."""
    texts = (f"{value:.{digits}g}" for digits in range(_NUMBER_WIDTH, 0, -1))
    return next(text for text in texts if len(text) <= _NUMBER_WIDTH)


class XBeachDeck(Keywords):
    file_name = "params.txt"
    line = re.compile(r"\s*(\w+)\s*=(.*)")

    @staticmethod
    def spelling(key: str) -> str:
        return key.lower()

    @staticmethod
    def names_a_file(key: str) -> bool:
        return key.endswith("file") or key in _OTHER_FILES

    @property
    def span(self) -> tuple[float, float]:
        return 0.0, self.number("tstop", _DEFAULT_TSTOP)

    @property
    def first_output(self) -> float:
        return self.number("tstart", 0)

    @property
    def shape(self) -> Shape:
        return int(self.number("ny", _DEFAULT_NY)) + 1, int(self.number("nx")) + 1

    @property
    def least_depth(self) -> float:
        """XBeach gives this depth to a dry cell, in metres."""
        return self.number("eps", _DEFAULT_EPS)

    @property
    def _has_morphology(self) -> bool:
        return self.word("morphology", self.word("sedtrans", "1")) != "0"

    @property
    def bed_moves(self) -> bool:
        return self._has_morphology or self.word("setbathy", "0") != "0"

    @property
    def morphological_factor(self) -> float:
        """The times in the output are XBeach's own, times this."""
        if not self._has_morphology:
            return 1
        return max(self.number("morfac", 1), 1)

    @property
    def internal_second(self) -> float:
        """The deck's seconds in one of XBeach's own."""
        if self.word("morfacopt", "1") == "1":
            return self.morphological_factor
        return 1

    @property
    def shuts_out_the_tide(self) -> bool:
        """Without a wave boundary, no water crosses the sea side. An instant tide needs none to."""
        has_no_waves = self.word("wbctype", self.word("instat")) == "off"
        return has_no_waves and self.word("tidetype", "velocity") not in ("instant", "0")

    def misread(self) -> dict[str, float]:
        """The numbers that are too long for XBeach, and that it would take for others."""
        misread = {}
        for key, given in self.values.items():
            value = number(given)
            if len(given) > _NUMBER_WIDTH and value is not None and math.isfinite(value):
                cut = number(given[:_NUMBER_WIDTH])
                if cut is None or not math.isclose(cut, value, rel_tol=_HARMLESS_CUT):
                    misread[key] = value
        return misread

    def extend_list(self, key: str, variables: Iterable[str]) -> None:
        """Add to the names on the bare lines below a key such as nmeanvar, which counts them."""
        count = max(int(self.number(key, 0)), 0)
        if key not in self.values:
            self.lines.append(f"{key} = 0")
        first = 1 + next(place for place, line in enumerate(self.lines) if self.key_of(line) == key)
        listed = [line.strip() for line in self.lines[first : first + count]]
        new = [name for name in dict.fromkeys(variables) if name not in listed]
        self.lines[first:first] = new
        self.set({key: count + len(new)})
