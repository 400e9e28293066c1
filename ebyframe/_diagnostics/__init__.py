"""Checks of the data against a method's assumptions."""
