"""Formulae, by SymPy."""
