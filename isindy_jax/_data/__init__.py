"""Files, tables, dates and constraints, in to a `Problem`."""
