import jax
import numpy as np
import pytest
from scipy import linalg, stats

import jaxepi as je
from jaxepi.estimation.delays import stage_count, through_stages


def chain(mean, sd, count):
    """The chain as matrices: stages' = A stages + b source, and the outflow is c · stages."""
    (b, _), (a, c) = zip(*jax.jacfwd(through_stages, (0, 1))(0.0, np.zeros(count), mean, sd), strict=True)
    return np.asarray(a), np.asarray(b), np.asarray(c)


@pytest.mark.parametrize(
    ("mean", "sd"), [(22.9, 9.1), (5.0, 5.0), (3.0, 6.0), (0.4, 0.3), (6.0, 2.0), (7.0, 0.6)]
)
def test_a_delay_has_the_gammas_moments_and_shape(mean, sd):
    # Spare stages, as when the delay is estimated, must change nothing.
    a, b, c = chain(mean, sd, stage_count(mean, sd) + 2)
    true = stats.gamma((mean / sd) ** 2, scale=sd**2 / mean)
    inverse = np.linalg.inv(-a)
    moments = [
        factorial * c @ np.linalg.matrix_power(inverse, k + 1) @ b for k, factorial in enumerate([1, 1, 2, 6])
    ]
    np.testing.assert_allclose(moments, [true.moment(k) for k in range(4)], rtol=1e-6)
    for share in (0.3, 0.6, 0.9) if sd <= mean else ():
        arrived = 1 - c @ inverse @ linalg.expm(a * true.ppf(share)) @ b
        assert arrived == pytest.approx(share, abs=0.004)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delay_sd": 3}, "go with a delay"),
        ({"delay": -1}, "0 or more"),
        ({"cumulative": True, "since_last": True}, "Choose one"),
        ({"increments": False}, "cumulative=True"),
        ({"loss": "binomal"}, "Did you mean 'binomial'"),
        ({"trials": 0}, "above 0"),
    ],
)
def test_a_series_that_makes_no_sense_is_refused(options, message):
    with pytest.raises(je.InputError, match=message):
        je.Series("cases", **options)


def test_a_delay_with_almost_no_spread_is_refused():
    with pytest.raises(je.InputError, match="move the column's dates back"):
        stage_count(30.0, 0.1)
