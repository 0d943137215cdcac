"""Saved runs, checkpoints and locks."""
