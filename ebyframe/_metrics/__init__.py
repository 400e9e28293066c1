"""The metrics of predictions, each with the influence of the rows on it."""
