"""The declaration of a model, and what every algorithm shares."""
