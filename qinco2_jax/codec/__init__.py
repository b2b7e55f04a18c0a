"""The quantizer itself: pure JAX, no I/O."""
