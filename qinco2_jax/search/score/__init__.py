"""What a cost means: the metric, the ranking and its columns, and the decoders."""
