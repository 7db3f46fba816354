"""A partial EWA in Gaussian form, by expectation propagation."""
