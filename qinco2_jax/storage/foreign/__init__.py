"""Reading other people's files: vectors, named data sets and official checkpoints."""
