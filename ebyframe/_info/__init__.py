"""What a fit says of its parameters, and the doubts that it records."""
