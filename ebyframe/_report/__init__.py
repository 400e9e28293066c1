"""The result of a reporter, and its text, HTML and picture."""
