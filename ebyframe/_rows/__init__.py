"""Rows of data in any container, with their arms and side columns."""
