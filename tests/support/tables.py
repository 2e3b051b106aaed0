class TableRuns:
    """Runs from arrays, by column."""

    def __init__(self, values, costs=None):
        self._values, self._costs = values, costs
        self.width = next(iter(values.values())).shape[1]
        self.rows_read, self.sobol = 0, False

    def values(self, column, start, stop):
        self.rows_read += stop - start
        return self._values[column][start:stop]

    left_out, restrains_weights = 0.0, True

    def weights(self, column, start, stop):
        return None

    def cost(self, column):
        return self._costs[column]

    def has_failures(self, lengths):
        return False
