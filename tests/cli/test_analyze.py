import pandas as pd
import pytest

VECTOR = """
import jaxepi as je

class Malaria(je.Model):
    compartments = ("Sh", "Ih", "Sv", "Iv")
    infected = ("Ih", "Iv")
    biting: float = je.parameter(0.3)
    recovery: float = je.parameter(0.05)

    def flows(self, t, x):
        bites = self.biting / (x.Sh + x.Ih)
        return {
            "host_infection": je.Flow("Sh", "Ih", bites * x.Sh * x.Iv),
            "recovery": je.Flow("Ih", "Sh", self.recovery * x.Ih),
            "vector_infection": je.Flow("Sv", "Iv", bites * x.Sv * x.Ih),
            "replacement": je.Flow("Iv", "Sv", 0.1 * x.Iv),
        }
"""


def test_siqr(cli, tmp_path):
    scenarios = ("--scenario", "vaccination=0,0.5", "--scenario", "distancing=0,0.4")
    run = cli(
        "analyze",
        "--model",
        "siqr",
        *scenarios,
        "--lyapunov",
        "--order",
        0.8,
        "--days",
        150,
        "--out",
        tmp_path,
    )
    assert run.status == 0
    for words in ("R0 is 9.34372", "endemic equilibrium is stable", "order 0.8", "evidence", "(1 - u₁)"):
        assert words in run.out
    assert pd.read_csv(tmp_path / "equilibria.csv")["I"].tolist() == pytest.approx([0, 0.69530960])
    recovery = pd.read_csv(tmp_path / "sensitivity.csv", index_col="parameter").loc["recovery"]
    assert recovery["sensitivity"] == pytest.approx(-0.634038, abs=1e-6)
    assert recovery["critical_value"] == pytest.approx(0.84 - 0.0329)
    assert len(pd.read_csv(tmp_path / "scenarios.csv")) == 4
    assert (tmp_path / "report.html").read_text().count("<img") == len(list(tmp_path.glob("*.png"))) == 7
    assert cli("analyze", "--model", "siqr", "--out", tmp_path).status == 2


def test_an_r0_of_zero_still_gives_what_can_be_given(cli, tmp_path):
    run = cli("analyze", "--model", "siqr", "--set", "distancing=1", "--days", 150, "--out", tmp_path)
    assert run.status == 0 and "There is no sensitivity" in run.out
    assert pd.read_csv(tmp_path / "equilibria.csv")["stable"].tolist() == [True]


def test_a_users_model_that_needs_its_populations(cli, tmp_path):
    (tmp_path / "malaria.py").write_text(VECTOR)
    run = cli("analyze", "--model", f"{tmp_path}/malaria.py:Malaria", "--out", tmp_path / "out")
    assert run.status == 2 and "--initial" in run.err and "disease_free" not in run.err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--order", 2), "order must be"),
        (("--map", "recovery=0:1"), "--map twice"),
        (("--vary", "recovry=0:1"), "Did you mean 'recovery'"),
        (("--vary", "recovery=1:0"), "LOW below HIGH"),
        (("--scenario", "distancing=0,2"), "outside its bounds"),
        (("--initial", "S=0"), "nobody"),
    ],
)
def test_bad_input(cli, tmp_path, options, message):
    run = cli("analyze", "--model", "siqr", *options, "--out", tmp_path / "out")
    assert run.status == 2 and message in run.err
    assert not (tmp_path / "out").exists()
