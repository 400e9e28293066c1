"""Reads and checks what a user passes: arguments, tables, arms and clusters."""
