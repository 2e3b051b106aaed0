"""The outputs that are the greatest of several margins, and so are above 0 where any way fails."""

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.campaign import Campaign


class GreatestMargins:
    def __init__(self, campaign: Campaign) -> None:
        positions = {name: position for position, name in enumerate(campaign.output_names)}
        self.returned = [positions[name] for name in campaign.returned_names]  # their positions among the outputs
        self.ways = {
            position: {positions[name]: limit for name, limit in output.limits.items()}
            for position, output in enumerate(campaign.outputs)
            if output.limits
        }
        self._width = len(positions)

    def spread(self, returned: Array) -> Array:
        """From a column for each output that models return, to one for every output. The others are left empty."""
        values = np.empty((len(returned), self._width))
        values[:, self.returned] = returned
        return values

    def filled(self, values: Array) -> Array:
        """In place, as (runs, outputs)."""
        for position, ways in self.ways.items():
            margins = [limit.sign * (values[:, way] - limit.value) for way, limit in ways.items()]
            values[:, position] = np.max(margins, axis=0)
        return values

    def greatest(self, amounts: Array) -> Array:
        """In place: each gets the greatest amount among its ways."""
        for position, ways in self.ways.items():
            amounts[:, position] = amounts[:, list(ways)].max(axis=1)
        return amounts
