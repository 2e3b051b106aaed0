"""Where each column's runs go, by what is known of them so far."""

from collections import defaultdict

from mlmf_hpc.config.site import Site
from mlmf_hpc.errors import ClusterError
from mlmf_hpc.estimators.columns import Column, Fidelity
from mlmf_hpc.execution.dispatch import shapes
from mlmf_hpc.execution.dispatch.run_book import RunBook
from mlmf_hpc.execution.dispatch.shapes import Placement


class Placing:
    def __init__(self, book: RunBook, site: Site) -> None:
        self._book = book
        self.site = site
        self.outgrown: dict[Fidelity, float] = defaultdict(float)  # seconds of a walltime that has proved too short
        self._cached: dict[object, Placement | None] = {}

    def seconds(self, column: Column) -> float:
        """What a run is expected to take: as measured, or else as declared."""
        return self._book.pace(column).each or shapes.declared_seconds(self._book.campaign, column)

    def placement(self, column: Column) -> Placement | None:
        """None on a site without a queue, and for a run that fits in no job."""
        if not self.site.has_queue:
            return None
        needs = self._book.needs(column)
        seconds = self.seconds(column)
        outgrown = self.outgrown[column.fidelity]
        key = needs, seconds, outgrown
        if key not in self._cached:
            if len(self._cached) > len(self._book.backlog.lengths):
                self._cached = {}
            self._cached[key] = shapes.best_placement(self.site, needs, seconds, outgrown)
        return self._cached[key]

    def needs_own_job(self, column: Column) -> bool:
        placement = self.placement(column)
        if not placement:
            return self.site.has_queue  # So that it is reported.
        return shapes.needs_own_job(self.site, self._book.needs(column), placement, self.seconds(column))

    def is_long(self, column: Column, placement: Placement) -> bool:
        return shapes.is_long(self.site, self._book.needs(column), placement, self.seconds(column))

    def width(self, column: Column) -> int:
        """The cores that a run keeps others from."""
        placement = self.placement(column)
        if placement:
            return placement.width * placement.nodes
        return self._book.needs(column).cores

    def outgrow(self, column: Column, walltime: float) -> None:
        self.outgrown[column.fidelity] = max(self.outgrown[column.fidelity], walltime)


def too_long(column: Column, seconds: float) -> ClusterError:
    return ClusterError(
        f"a run of {column.model} at level {column.level} takes more than a job of {seconds:.0f} s has for it; raise "
        "walltime in the site file, add a [[pools]] table with a longer one, or make the model restartable"
    )
