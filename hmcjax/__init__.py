"""Bayesian inference when the number of parameters is itself unknown."""
