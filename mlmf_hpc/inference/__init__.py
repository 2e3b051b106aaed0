"""Arrays in, intervals out. A scalar output is a field of one cell, so the same code serves both."""
