"""Numerical tools that know nothing of estimators."""
