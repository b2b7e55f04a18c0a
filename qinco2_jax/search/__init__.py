"""Nearest-neighbour search over codes."""
