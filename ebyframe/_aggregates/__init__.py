"""Sums over the rows that merge across batches, measured here or given by the user."""
