"""Distributions of extremes and their dependence, and fitting them to data."""
