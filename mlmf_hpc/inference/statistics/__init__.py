"""The statistics. Each takes an `Estimation` of some cells, and gives an `Interval` for every cell."""
