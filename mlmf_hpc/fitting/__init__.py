"""From a measured record, or from paired runs, to a fit or a joint model."""
