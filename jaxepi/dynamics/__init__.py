"""A model as an ODE, a Markov chain, a fractional system and a reaction-diffusion system."""
