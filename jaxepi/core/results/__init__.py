"""What every result shares, trajectories, and stored files."""
