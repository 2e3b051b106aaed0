"""Outputs that are arrays: their grids, the mapping from one grid to another, and their totals."""
