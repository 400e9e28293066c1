"""A few numbers for each column, measured from rows or given in their place."""
