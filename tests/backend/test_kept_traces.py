"""A kept trace is used only for the very call that made it."""

import jax
import numpy as np
import pytest

import jaxepi as je
from jaxepi.backend import kept_traces
from jaxepi.backend.compiling import forget_programs

SCHOOL = {"observe": {"I": "in_bed"}, "population": 763, "initial": {"S": "rest"}}


class OwnSIR(je.models.SIR):
    pass


@pytest.mark.parametrize(
    "model", [OwnSIR(), je.with_stages(je.models.SIR(), I=2), je.models.SIR(transmission=lambda t: 0.3)]
)
def test_a_call_with_code_from_elsewhere_has_no_name(model):
    with pytest.raises(kept_traces._NoDigest):
        kept_traces._spelt(model)


def test_what_tracing_can_see_changes_the_name():
    from jaxepi.estimation.likelihoods import LIKELIHOODS, WITH_NOISE_ESTIMATED
    from jaxepi.optimize import levenberg_marquardt

    values = [
        *LIKELIHOODS.values(),
        WITH_NOISE_ESTIMATED["log"],
        1,
        1.0,
        True,
        (1,),
        [1],
        np.ones(2),
        np.zeros(2),
    ]
    values += [levenberg_marquardt(), levenberg_marquardt(damping=1.0), je.models.SIR(), je.models.SIRS()]
    names = [repr(kept_traces._spelt(each)) for each in values]
    assert len(set(names)) == len(names) and not any(" at 0x" in each for each in names)


@pytest.mark.slow
def test_a_kept_trace_gives_the_same_fit_and_a_damaged_one_is_replaced(tmp_path, monkeypatch):
    def table(**options):
        forget_programs()
        return je.fit(
            je.models.SIR(fatality=0), je.examples.boarding_school(), **SCHOOL, **options
        ).to_frame()

    plain, exported = table(), []
    export = jax.export.export
    monkeypatch.setenv(kept_traces.FOLDER, str(tmp_path))
    monkeypatch.setattr(
        jax.export, "export", lambda function, **where: exported.append(function) or export(function, **where)
    )
    first = table()
    assert len(exported) == len(list(tmp_path.iterdir())) == 3
    damaged = next(tmp_path.glob("trace_fit_kernel*"))
    damaged.write_bytes(damaged.read_bytes()[:-9])
    assert table().equals(first) and len(exported) == 4
    names = ["transmission", "recovery", "r0", "r0_se", "rmse"]
    np.testing.assert_allclose(first[names], plain[names], rtol=1e-6)
    assert table(loss="poisson")["loss"][0] != first["loss"][0] and len(exported) > 4
