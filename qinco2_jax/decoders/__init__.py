"""The cheap decoders that stand in for the network in a search, and how they are fitted."""
