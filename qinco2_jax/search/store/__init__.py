"""What an index keeps: the layout of a row, its lists, ids, filters and file."""
