"""From columns of text to the time of each row."""
