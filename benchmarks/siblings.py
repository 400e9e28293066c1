"""Segments of an experiment whose rare, large purchases fell in the other segments."""
