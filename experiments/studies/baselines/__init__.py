"""What the studies compare the package with."""
