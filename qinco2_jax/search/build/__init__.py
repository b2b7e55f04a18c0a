"""Building an index: fitting its tables to a sample, measuring its defaults, and filling it."""
