"""The round loop, its stop rules, and results."""
