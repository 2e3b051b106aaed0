"""Weights and lengths."""

# It begins as mlmf, and chooses after the pilot.
AUTO = "auto"
