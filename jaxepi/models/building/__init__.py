"""Models made from other models, with groups or with stages."""
