"""How outcomes respond to parameters."""
