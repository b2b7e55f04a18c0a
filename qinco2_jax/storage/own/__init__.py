"""Keeping our own files safe: models, codes, and their versions and checksums."""
