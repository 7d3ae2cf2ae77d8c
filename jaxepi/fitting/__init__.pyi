from .averages import average_rates as average_rates
from .batch import fit as fit
from .network import Network as Network
from .results import Fits as Fits
from .results import WindowFit as WindowFit
from .surrogate import Surrogate as Surrogate
from .surrogate import train_surrogate as train_surrogate
from .varying import Varying as Varying
