"""Losses, coordinates and solvers. Nothing here knows of experts."""
