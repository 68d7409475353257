"""Models that take a sheet of samples and a table, and answer in the table's units."""
