"""Reads the result tables and fitted models of other tools."""
