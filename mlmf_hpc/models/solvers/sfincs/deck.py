"""sfincs.inp, read as SFINCS reads it."""

import re
from datetime import datetime, timedelta

import numpy as np

from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.readers.formats.table import number
from mlmf_hpc.models.solvers.forcing import resolution_at
from mlmf_hpc.models.solvers.keywords import Keywords

# SFINCS's defaults. Times are in seconds.
DEFAULTS = {
    "dtmax": 60.0,
    "dtmaxout": 9999999.0,
    "dtrstout": 0.0,
    "gapres": 101200.0,  # Pa
    "huthresh": 0.05,  # m
    "t0out": -999.0,
    "t1out": -999.0,
    "trstout": -999.0,
    "tspinup": 0.0,
    "twet_threshold": 0.01,  # m
    "crsgeo": 0.0,
    "usespwprecip": 1.0,
}
# A t0out or t1out below this, as their default is, counts as not set.
UNSET_BELOW = -900
_DEFAULT_MOMENT = "20000101 000000"
# The keywords that SFINCS reads, and that its output records under no such name.
UNRECORDED = frozenset(
    """
    advection_scheme bathtub_fachs dtmapout dtoutfixed freqmaxig freqmaxinc freqminig freqmininc h73table nfreqsig
    nfreqsinc netsnapwavefile nuvisc prcfile snapwave_c_dispT snapwave_depfile snapwave_iterative_srcig
    snapwave_mskfile snapwave_niter snapwave_relax_factor_DoverA snapwave_relax_factor_DoverE snapwave_sigmax
    snapwave_sigmin snapwave_use_nearest snapwave_vegetation snapwave_wind storesnapwavegrid use_bcafile vegetation
    vegetationfile vegetationtype_toml wavemaker_signal wfpfile whifile wmfred wmhmin wmsignal wmtfilter wstfile
    wtifile wvmfile
    """.split()  # noqa: SIM905
)
# With the zone added, this is the EPSG code of a northern UTM zone on WGS 84, which is SFINCS's ellipsoid.
_UTM_NORTH = 32600
# Likewise for a southern zone.
_UTM_SOUTH = 32700


class SfincsDeck(Keywords):
    file_name = "sfincs.inp"
    line = re.compile(r"(\w+)\s*=([^#]*)")  # SFINCS does not see a key that is indented.

    @staticmethod
    def names_a_file(key: str) -> bool:
        return (key.endswith("file") and key != "use_bcafile") or key == "vegetationtype_toml"

    def setting(self, key: str) -> float:
        """The value of a keyword, or SFINCS's default."""
        return self.number(key, DEFAULTS[key])

    def indented(self) -> list[str]:
        """The keys that look set, and that SFINCS does not see."""
        matches = (self.line.match(line.lstrip()) for line in self.lines)
        return [match[1] for match in matches if match and match[1] not in self.values]

    def moment(self, key: str) -> datetime:
        """The date and time of tref, tstart or tstop. Without a tref, times count from tstart."""
        if key == "tref" and self.word(key, "none") == "none":
            key = "tstart"
        given = self.values.get(key, _DEFAULT_MOMENT)
        # SFINCS goes by position, and reads blanks as zeros.
        if "\t" in given[:15]:
            raise RunFailure(f"{key} must have one space between its date and its time, and not a tab")
        digits = (given[:8] + given[9:15]).ljust(14).replace(" ", "0")
        try:
            time_of_day = timedelta(hours=int(digits[8:10]), minutes=int(digits[10:12]), seconds=int(digits[12:14]))
            return datetime.strptime(digits[:8], "%Y%m%d") + time_of_day
        except ValueError:
            raise RunFailure(f"{key} must look like {_DEFAULT_MOMENT}, not {given!r}") from None

    def seconds(self, moment: datetime) -> float:
        """Since tref, as are the times of the deck's series and of its output."""
        return (moment - self.moment("tref")).total_seconds()

    @property
    def span(self) -> tuple[float, float]:
        """SFINCS holds these in single precision, which ten years after tref rounds them to half a minute."""
        start = self.seconds(self.moment("tstart"))
        stop = self.seconds(self.moment("tstop"))
        return float(np.float32(start)), float(np.float32(stop))

    @property
    def time_tolerance(self) -> float:
        """An output is written at the first step after its time, and may be labelled with that step's start."""
        return self.setting("dtmax") + resolution_at(max(map(abs, self.span)))

    @property
    def first_output(self) -> float:
        """In seconds since tref."""
        given = self.setting("t0out")
        start, _ = self.span
        if given < UNSET_BELOW:
            return start
        return max(float(np.float32(given)), start)

    @property
    def map_step(self) -> float:
        """The seconds between maps, or 0 if there are none."""
        return self.number("dtout", 0) or self.number("dtmapout", 0)

    @property
    def crs(self) -> str | None:
        code = number(self.word("epsg"))
        if code:
            return f"EPSG:{code:.0f}"
        if self.setting("crsgeo"):
            return "EPSG:4326"
        zone = re.fullmatch(r"(\d\d?) ?([C-X])", self.values.get("utmzone", "").strip("'\"").upper())
        if not zone or not 1 <= int(zone[1]) <= 60:
            return None
        # N and S are the hemispheres. Any other letter is a band of latitude, of which those before N lie south.
        is_south = zone[2] == "S" or zone[2] < "N"
        base_code = _UTM_SOUTH if is_south else _UTM_NORTH
        return f"EPSG:{base_code + int(zone[1])}"
