from .trajectories import plot_trajectory as plot_trajectory
