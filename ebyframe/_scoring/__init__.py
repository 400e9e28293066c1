"""The metrics of predictions, each with the rows' influence on it."""
