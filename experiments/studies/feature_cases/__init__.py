"""The rows of features.py."""
