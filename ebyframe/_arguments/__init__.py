"""Reading of what a user passes as an argument, and the wording of errors."""
