import numpy as np
import pandas as pd
import pytest

from jaxepi.fitting import train_surrogate
from jaxepi.papers.record import Record
from jaxepi.papers.sources import UNIT, Sources

pytestmark = pytest.mark.filterwarnings("ignore::jaxepi.JaxepiWarning")


@pytest.mark.parametrize(
    ("printed", "ours", "agrees"),
    [("2.912", 2.9117, True), ("2.912", 2.9114, False), ("1.00", 1.04, False), ("3.2e-08", 3.24e-8, True)],
)
def test_agreement_is_to_the_digits_printed(printed, ours, agrees):
    record = Record()
    record.compare("item", printed, ours, "why")
    assert record.to_frame().loc[0, ["agrees", "reason"]].tolist() == [agrees, "" if agrees else "why"]


def test_one_paper_runs_alone_and_says_what_it_skipped(cli, tmp_path):
    run = cli("papers", "fractional", "--data", tmp_path, "--out", tmp_path / "out")
    assert run.status == 0
    written = {path.name for path in (tmp_path / "out").iterdir()}
    assert written == {"fractional-values.csv", "fractional-orders.png", "report.html"}
    for text in (run.out, (tmp_path / "out" / "report.html").read_text()):
        assert "Skipped the fractional filter" in text

    values = pd.read_csv(tmp_path / "out" / "fractional-values.csv", index_col="item")
    # From closed forms and a separate L1 code.
    assert values["ours"]["Section 4: R0 with isolation 0.9"] == pytest.approx(0.875091, abs=1e-6)
    assert values["ours"]["Table 1: sensitivity index of recovery"] == pytest.approx(-0.634038, abs=1e-6)
    means = values.filter(like="order 0.8, vaccination 0.5", axis=0)
    np.testing.assert_allclose(means["ours"], [2.416, 0.819, 0.035, 6.665], atol=2e-3)
    assert (values["agrees"] == values["reason"].isna()).all()
    assert cli("papers", "fractional", "--out", tmp_path / "out").status == 2


def test_mistakes_are_refused_before_any_work(cli, tmp_path):
    run = cli("papers", "semerang", "--out", tmp_path)
    assert (run.status, "semarang" in run.err) == (2, True)
    run = cli("papers", "--data", tmp_path / "absent", "--out", tmp_path)
    assert (run.status, "not a folder" in run.err) == (2, True)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_surrogate_imitates_every_semarang_window(shared_data):
    sources = Sources(shared_data)
    # The best fits found with SciPy, in people.
    assert (UNIT * sources.fits.rmse < 1.02 * np.array([45.4, 61.2, 97.8, 55.4, 70.2])).all()
    for window in sources.fits:
        # Half the default steps, to save time.
        errors = train_surrogate(window, max_steps=500).errors()
        assert errors.loc[errors["part"] == "validation", "mse"].mean() <= 1e-7
