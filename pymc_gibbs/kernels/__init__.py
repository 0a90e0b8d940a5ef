"""Compiled loops over plain arrays. Nothing here imports PyMC."""
