"""Ways to compute one partial EWA, each generic in the loss."""
