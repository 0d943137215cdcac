"""Choosing the next measurement. `hmcjax.design` is the way in."""
