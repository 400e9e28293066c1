"""From aggregates and the sampling design to estimates with their standard errors."""
