"""The kinds of vectors that make_data.py writes."""
