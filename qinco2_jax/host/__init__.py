"""From the caller's objects to the codec: checked rows, metrics, batches and threads."""
