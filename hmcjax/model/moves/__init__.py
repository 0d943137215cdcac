"""The moves that know about spins."""
