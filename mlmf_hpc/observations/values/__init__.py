"""From columns of text to numbers, with NaN for the values that are missing or marked as bad."""
