"""Files: vectors, codes, models and named data sets."""
