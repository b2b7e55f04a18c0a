"""Training: initialisation, loss, optimiser, the data-parallel step and the loop."""
