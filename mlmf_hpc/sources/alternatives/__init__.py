"""The runs of a campaign that has options or scenarios, as sources."""
