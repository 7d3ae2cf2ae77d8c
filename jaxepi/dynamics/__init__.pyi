from .caputo import solve_caputo as solve_caputo
from .grid import SpatialTrajectory as SpatialTrajectory
from .paths import Paths as Paths
from .spatial import growth_rates as growth_rates
