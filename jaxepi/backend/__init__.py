"""Compiling, batching, devices and small linear algebra. Nothing here knows of epidemics."""
