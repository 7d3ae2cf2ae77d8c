"""Caputo derivatives of fractional order."""
