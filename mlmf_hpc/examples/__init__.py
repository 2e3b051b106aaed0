"""Runnable campaigns, copied out by `mlmf init`."""
