"""What an index is. `build` makes one, and `query` searches it."""
