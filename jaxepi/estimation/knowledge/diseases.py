"""What has been measured of some diseases, with the papers.

Where a paper gives the serial interval, from one onset of symptoms to the next, that stands for the generation
time: the two have the same mean. Values not from Vink et al., Park et al. or Lipsitch et al. are as collected in
Epiverse-TRACE's epiparameter library.
"""

import dataclasses
import math
import re
from typing import TYPE_CHECKING, Any

from ...core.errors import InputError, unknown_name
from ...core.results.stored_names import storable

if TYPE_CHECKING:
    import pandas as pd

# People often infect others before their symptoms, so the latent period is taken as the incubation period, but as
# no more than this share of the generation time.
MOST_LATENT = 0.6
# The generation time's standard deviation over its mean, where the paper gives none. The others' median is 0.5.
USUAL_VARIATION = 0.5


@storable("Disease")
@dataclasses.dataclass(frozen=True)
class Disease:
    """What is known of a disease. Pass one as `disease=`, in place of a name from `jaxepi diseases`.

    Attributes:
        name: What to call it.
        generation_time: The mean days from one infection to the next.
        generation_sd: Their standard deviation. By default, half the mean.
        incubation: The days from infection to symptoms, if known.
        uncertainty: The standard deviation of the logarithm of `generation_time` itself. It differs between
            places and times, so the default of 0.1 stands even where a paper's own interval is narrower.
        source: The papers.
    """

    name: str
    generation_time: float
    generation_sd: float | None = None
    incubation: float | None = None
    uncertainty: float = 0.1
    source: str = ""

    def __post_init__(self) -> None:
        for name in ("generation_time", "generation_sd", "incubation", "uncertainty"):
            value, optional = getattr(self, name), name in ("generation_sd", "incubation")
            if not (optional and value is None) and not (
                isinstance(value, int | float) and 0 < value < math.inf
            ):
                raise InputError(f"The {name} of {self.name} must be a number above 0, not {value!r}.")

    @property
    def sd(self) -> float:
        """`generation_sd`, or its default."""
        return self.generation_sd or USUAL_VARIATION * self.generation_time

    @property
    def latent(self) -> float:
        """The days from infection until a person can infect others."""
        return min(self.incubation or math.inf, MOST_LATENT * self.generation_time)


_VINK = "Vink et al. (2014), doi:10.1093/aje/kwu209"
_LESSLER = "incubation from Lessler et al. (2009), doi:10.1016/S1473-3099(09)70069-6"
_ALL = (
    Disease(
        "covid-19",
        5.2,
        2.3,
        5.8,
        0.12,
        "The strains of 2020: Alene et al. (2021), doi:10.1186/s12879-021-05950-x; sd from Nishiura et al. (2020), "
        "doi:10.1016/j.ijid.2020.02.060; incubation from McAloon et al. (2020), doi:10.1136/bmjopen-2020-039652",
    ),
    Disease(
        "omicron", 3.0, None, 3.2, source="COVID-19, BA.1: Park et al. (2023), doi:10.1073/pnas.2221887120"
    ),
    Disease(
        "influenza", 2.51, 1.55, 1.4, 0.12, f"Ghani et al. (2009), doi:10.1371/currents.RRN1130; {_LESSLER}"
    ),
    Disease("rsv", 7.5, None, 4.4, source=f"{_VINK}; {_LESSLER}"),
    Disease("measles", 11.7, None, 12.5, source=f"{_VINK}; {_LESSLER}"),
    Disease("ebola", 14.2, 9.6, 10.3, source="WHO Ebola Response Team (2015), doi:10.1056/NEJMc1414992"),
    Disease(
        "mpox", 8.5, 5.0, 5.6, source="Clade II: Madewell et al. (2022), doi:10.1101/2022.10.26.22281516"
    ),
    Disease("mpox-clade-i", 17.2, 9.0, source="Marziano et al. (2024), doi:10.3201/eid3010.240665"),
    Disease("sars", 8.4, 3.8, 4.0, source=f"Lipsitch et al. (2003), doi:10.1126/science.1086616; {_LESSLER}"),
    Disease("mers", 12.6, 2.8, 6.7, source="Cowling et al. (2015), doi:10.2807/1560-7917.es2015.20.25.21163"),
    Disease(
        "marburg",
        9.0,
        5.4,
        7.0,
        source="Ajelli and Merler (2012), doi:10.1371/journal.pone.0050948; incubation from Pavlin (2014), "
        "doi:10.1186/1756-0500-7-906",
    ),
    Disease("varicella", 14.0, source=_VINK),
    Disease("mumps", 18.0, source=_VINK),
    Disease("rubella", 18.3, source=_VINK),
    Disease("pertussis", 22.8, source=_VINK),
    Disease("smallpox", 17.7, source=_VINK),
)
DISEASES = {each.name: each for each in _ALL}
_ALSO_CALLED = {
    **dict.fromkeys(["covid", "covid19", "sars-cov-2", "covid-19-early"], "covid-19"),
    **{
        "covid-19-omicron": "omicron",
        "flu": "influenza",
        "chickenpox": "varicella",
        "whooping-cough": "pertussis",
    },
}


def as_disease(disease: Any) -> Disease:
    """The disease of a name, in any case, or a `Disease` as it is."""
    if isinstance(disease, Disease):
        return disease
    name = re.sub(r"[\s_]+", "-", str(disease).strip().lower())
    if (name := _ALSO_CALLED.get(name, name)) not in DISEASES:
        raise InputError(
            f"{unknown_name('disease', str(disease), DISEASES)} For another, give its generation time instead."
        )
    return DISEASES[name]


def diseases() -> "pd.DataFrame":
    """The diseases that `disease=` knows: a row for each, with the fields of `Disease` and its `latent` period."""
    import pandas as pd

    rows = [dataclasses.asdict(each) | {"latent": round(each.latent, 2)} for each in _ALL]
    table = pd.DataFrame(rows)
    return table.reindex(columns=[*table.columns.drop("source"), "source"])
