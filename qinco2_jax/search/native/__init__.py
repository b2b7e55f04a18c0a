"""The compiled loops of a search."""
