from .disease_free import disease_free_state as disease_free_state
from .reproduction import r0 as r0
from .reproduction import reproduction_number as reproduction_number
