"""Leaderboard, Experiment and Subgroups, which arrange the parts for one question each."""
