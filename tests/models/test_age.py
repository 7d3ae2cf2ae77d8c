import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import jaxepi as je
from jaxepi.models import AgeSEIR


@pytest.fixture(scope="module")
def indonesia(shared_data):
    """The contact matrix, and the people in its sixteen bands."""
    years = pd.read_csv(shared_data / "indonesia_ages.csv")["value"].to_numpy(float)
    return je.data.read_matrix(shared_data / "indonesia_contacts.csv"), np.add.reduceat(
        years, range(0, 80, 5)
    )


def infectious(contacts, people, seeds, transmission, days):
    def field(t, y):
        S, E, I = y.reshape(3, -1)
        new = transmission * S * (contacts @ (I / people))
        return np.ravel([-new, new - 0.2 * E, 0.2 * E - 0.1 * I])

    start = np.ravel([people - seeds, 0 * seeds, seeds])
    return solve_ivp(field, days[[0, -1]], start, t_eval=days, rtol=1e-10, atol=1e-6).y[-len(people) :].T


def test_a_row_is_the_group_that_may_be_infected():
    # Group 0 meets group 1, which meets nobody. Group 2 is empty.
    model = AgeSEIR(contacts=[[0, 5, 0], [0, 0, 0], [1, 1, 1]], recovery=0)
    from_one = je.simulate(model, {"S": [100, 30, 0], "I": [0, 10, 0]}, [0, 8])["S"][-1]
    from_zero = je.simulate(model, {"S": [100, 30, 0], "I": [10, 0, 0]}, [0, 8])["S"][-1]
    np.testing.assert_allclose(from_one, [100 * np.exp(-0.02 * 5 * 10 / 40 * 8), 30, 0])
    np.testing.assert_allclose(from_zero, [100, 30, 0])


def test_contacts_must_match_the_groups():
    with pytest.raises(je.InputError, match="a row and a column for each group"):
        je.simulate(AgeSEIR(contacts=np.ones((2, 3))), {"S": [9, 9], "I": [1, 0]}, [0, 1])


def test_r0_in_indonesia(indonesia):
    contacts, people = indonesia
    recovery = np.linspace(0.2, 0.1, 16)
    expected = np.abs(np.linalg.eigvals(0.02 * people[:, None] * contacts / people / recovery)).max()
    assert je.r0(AgeSEIR(contacts=contacts, recovery=recovery), {"S": people}) == pytest.approx(expected)


@pytest.mark.slow
def test_fit_recovers_transmission_from_the_young(indonesia):
    contacts, people = indonesia
    seeds = np.full(16, 1000.0)
    young = infectious(contacts, people, seeds, 0.017, np.arange(90.0))[:, :4].sum(1)
    fits = je.fit(
        AgeSEIR(contacts=contacts),
        pd.DataFrame({"date": pd.date_range("2021-01-01", periods=90), "young": young}),
        observe={"I[0:4]": "young"},
        initial={"S": people - seeds, "E": 0 * seeds, "I": seeds},
        fixed=["progression", "recovery"],
        starts=2,
    )
    row = fits.to_frame().iloc[0]
    assert row["status"] == "converged" and row["transmission"] == pytest.approx(0.017, rel=1e-3)


def test_control_vaccinates_the_best_connected_first(indonesia):
    contacts, people = indonesia
    shares = people / people.sum()
    plan = je.optimal_control(
        AgeSEIR(contacts=contacts, transmission=0.01),
        {"S": 0.999 * shares, "I": 0.001 * shares},
        horizon=120,
        intervals=4,
        controls={"vaccination": (0, np.full(16, 0.05))},
        cost=lambda t, x, u: x.I.sum() + 20 * (shares * u.vaccination**2).sum(),
    )
    first = np.asarray(plan.controls["vaccination"])[0]
    centrality = np.abs(np.linalg.eig(contacts).eigenvectors[:, np.linalg.eigvals(contacts).real.argmax()])
    assert plan.converged and first.argmax() in np.argsort(centrality)[-2:]
    assert first.max() > 2 * first[-1]
