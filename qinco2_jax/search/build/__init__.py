"""One way, from a sample to an index's tables, and then to its measured defaults."""
