"""The entries that run a fit, and `Posterior`, the user's handle on one."""
