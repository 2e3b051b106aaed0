"""From a file to a TextTable: delimited text, workbooks, JSON, DIA and netCDF."""
