"""One way, from a call's plan through the scan and the re-rankings to the results."""
