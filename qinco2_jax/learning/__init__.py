"""How a quantizer learns, as pure functions: k-means, `init`, the loss, and the Flax layer."""
