"""Object stores: their paths, their requests, and reading parts of an object."""
