"""Hides PyTorch from the tests' child processes, where tensorboardX would take a second on it."""

raise ImportError("PyTorch is hidden from this process.")
