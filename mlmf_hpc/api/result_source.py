"""Computing further statistics from the runs behind a result."""

import logging
import tempfile
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from mlmf_hpc.analysis import result as plain
from mlmf_hpc.analysis.maps import Maps
from mlmf_hpc.analysis.request import Request
from mlmf_hpc.analysis.statistics import Statistics
from mlmf_hpc.analysis.stored_campaign import StoredCampaign
from mlmf_hpc.api.common import Numbers, floats
from mlmf_hpc.errors import InputError
from mlmf_hpc.messages import Message
from mlmf_hpc.sources.reweighting import Scenario

if TYPE_CHECKING:
    import xarray

log = logging.getLogger("mlmf_hpc")
T = TypeVar("T")


def request_of(quantiles: Numbers = (), exceed: Numbers = (), return_periods: Numbers = ()) -> Request:
    return Request(floats(quantiles, "quantiles"), floats(exceed, "exceed"), floats(return_periods, "return_periods"))


class ResultSource:
    """The runs behind a result. It keeps to those, even if the campaign goes on."""

    _alternative: tuple[str | None, str | None] = None, None

    def __init__(self, opened: StoredCampaign, inputs: Scenario | None, request: Request, said: list[str]) -> None:
        self._root = opened.directory.root.absolute()
        self._inputs = inputs
        self.request = request
        self.opened = opened
        if opened.alternative:
            self._alternative = opened.alternative.option, opened.alternative.scenario
        self._lengths = opened.lengths()
        self._said = said  # the warnings that the result already has

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in ("opened", "statistics")}

    @cached_property
    def opened(self) -> StoredCampaign:
        """A pickle leaves this out, so its copy opens the directory again."""
        return StoredCampaign.open(self._root, self._inputs).showing(*self._alternative)

    @cached_property
    def statistics(self) -> Statistics:
        statistics = None
        if self.opened.has_runs(self._lengths):
            statistics = Statistics.of(self.opened.planner, self._lengths)
        if not statistics:
            raise InputError(Message("{root} has too few runs for that; `{mlmf resume}` runs more", root=self._root))
        return statistics

    def reading(self, read: Callable[[Statistics], T]) -> T:
        if not self._root.is_dir():
            raise InputError(f"{self._root} has gone, and this is computed from its runs; keep the directory")
        return self.opened.reading(lambda _: read(self.statistics))

    def outputs(self, request: Request) -> dict[str, plain.OutputResult]:
        """Any warning about what is asked for is logged."""

        def read(statistics: Statistics) -> dict[str, plain.OutputResult]:
            statistics.warnings.clear()
            outputs = statistics.outputs(request)
            for warning in dict.fromkeys(statistics.warnings):
                if warning not in self._said:
                    log.warning("%s", warning)
            return outputs

        return self.reading(read)

    def maps(self, request: Request, names: list[str]) -> "xarray.Dataset":
        """As `mlmf maps` writes them."""
        import xarray

        from mlmf_hpc.report import map_files

        def read(statistics: Statistics) -> "xarray.Dataset":
            wanted = [maps for maps in Maps.of(self.opened, request, self._lengths) if maps.output.name in names]
            with tempfile.TemporaryDirectory(prefix="mlmf-") as folder:
                [path], warnings = map_files.write(wanted, Path(folder, "maps.nc"), self.opened.campaign.name)
                for warning in warnings:
                    log.warning("%s", warning)
                return xarray.load_dataset(path, engine="h5netcdf", decode_timedelta=False)

        return self.reading(read)
