"""Limits on the size of a record, which bound the memory and the time that reading it takes."""

# Bytes in one file that is read whole.
MOST_BYTES = 256 * 2**20
# Lines in one file: enough for 95 years of 10-minute values.
MOST_LINES = 5_000_000
# Cells in one record: ten columns of the most lines.
MOST_CELLS = 50_000_000
# Columns in one file: damage curves with a depth for every centimetre have over a thousand.
MOST_COLUMNS = 2000
# Files in one record, whether they are given one by one or joined end to end.
MOST_FILES = 5000
# Characters in one line: 20 for each of the most columns.
LONGEST_LINE = 40_000
