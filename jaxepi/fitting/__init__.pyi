from .averages import average_rates as average_rates
from .batch import fit as fit
from .results import Fits as Fits
from .results import WindowFit as WindowFit
from .varying import Varying as Varying
