"""From the runs of a campaign's alternatives to their differences, and to which option is best."""
