"""The search that brings each ensemble to a good fit in warm-up."""
