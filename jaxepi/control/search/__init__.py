"""Finding the best plan, and checking it."""
