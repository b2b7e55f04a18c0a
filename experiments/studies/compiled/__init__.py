"""The programs that compilers.py compiles, and its counts of their operations."""
