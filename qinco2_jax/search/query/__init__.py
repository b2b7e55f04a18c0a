"""Searching an index: making a plan, scanning the lists, and re-ranking the candidates."""
