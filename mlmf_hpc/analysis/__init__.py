"""From stored runs to statistics and results. Nothing here changes a campaign or its directory."""
