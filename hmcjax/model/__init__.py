"""The spin problem as a target for the engine: priors, likelihood, moves and settings."""
