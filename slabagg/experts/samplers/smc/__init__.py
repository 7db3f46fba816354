"""A partial EWA by sequential Monte Carlo."""
