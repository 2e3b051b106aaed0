"""XBeach and SFINCS, run from a user's own deck."""
