"""The search index. The package `build` makes one, and `query` searches it."""
