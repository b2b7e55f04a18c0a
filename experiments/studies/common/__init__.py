"""What the studies share: flags, data, clocks, tables and plots."""
