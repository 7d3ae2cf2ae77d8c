"""The five papers behind jaxepi, recomputed through its public interface for `jaxepi papers`.

Each paper is a module with its `CITATION`, the `FILES` that it makes besides its comparison, and `reproduce`.
A value that a paper prints is stored as text, in a name that starts with `PRINTED`. Ours are never stored.
"""

from . import central_java, fractional, semarang, spatial, west_java

PAPERS = {
    "semarang": semarang,
    "central-java": central_java,
    "west-java": west_java,
    "fractional": fractional,
    "spatial": spatial,
}
