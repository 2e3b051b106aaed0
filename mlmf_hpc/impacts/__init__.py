"""Depth-damage curves, what is exposed to them, and zones. Nothing here knows of a campaign's runs."""
