"""Input samples as pure functions of (seed, stream, index)."""
