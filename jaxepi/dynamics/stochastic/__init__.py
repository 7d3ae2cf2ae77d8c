"""The continuous-time Markov chain."""
