from .fractional.caputo import solve_caputo as solve_caputo
from .spatial.grid import SpatialTrajectory as SpatialTrajectory
from .spatial.simulate_spatial import growth_rates as growth_rates
from .stochastic.paths import Paths as Paths
