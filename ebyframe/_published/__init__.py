"""Estimates and standard errors from other tools' output."""
