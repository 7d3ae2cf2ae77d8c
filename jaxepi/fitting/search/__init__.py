"""Finding each window's best fit."""
