"""Flags and `main` of each command. No algorithm lives here."""
