import numpy as np
import pandas as pd
import pytest


@pytest.mark.slow
def test_semarang_beats_the_baseline_and_the_scores_can_be_recomputed(cli, shared_data, tmp_path):
    run = cli(
        *("backtest", shared_data / "semarang.csv", "--model", "siqr", "--observe", "I=POSITIF"),
        *("--population", 1650000, "--horizon", 7, "--horizon", 14),
        *("--first", "2020-09-06", "--last", "2022-05-03", "--out", tmp_path),
    )
    assert run.status == 0, run.err
    scores = pd.read_csv(tmp_path / "scores.csv")
    assert list(scores) == ["horizon", "wis", "relative_wis", "coverage_50", "coverage_95"]
    assert list(scores.horizon) == [7, 14]
    assert (scores.relative_wis <= 0.90).all() and scores.coverage_95.between(0.88, 0.99).all()

    raw = pd.read_csv(shared_data / "semarang.csv")
    truth = dict(zip(raw.iloc[:, 0].str[:10], raw.iloc[:, 3], strict=True))
    table = pd.read_csv(tmp_path / "forecasts.csv")
    assert (
        table.reference_date.min() == "2020-09-06" and "2022-05" < table.reference_date.max() <= "2022-05-03"
    )
    error = table.target_end_date.map(truth) - table.value
    pinball = (table.output_type_id - (error < 0)) * error
    np.testing.assert_allclose(2 * pinball.groupby(table.horizon).mean(), scores.wis)
    assert "better than the baseline" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_weekly_admissions_by_location(cli, shared_data, tmp_path):
    run = cli(
        *(
            "backtest",
            shared_data / "flusight_admissions.csv",
            "--region",
            "location",
            "--only",
            "01",
            "--only",
            "25",
        ),
        *(
            "--model",
            "seir",
            "--observe",
            "onset=value",
            "--population",
            shared_data / "flusight_locations.csv",
        ),
        *("--horizon", 7, "--step", 14, "--out", tmp_path),
    )
    assert run.status == 0, run.err
    series = pd.read_csv(tmp_path / "series.csv", dtype={"location": str})
    assert list(series.location) == ["01", "25"]
    assert (series.relative_wis < 1).all() and (series.coverage_95 > 0.88).all()
    origins = pd.read_csv(tmp_path / "origins.csv", parse_dates=["reference_date", "target_end_date"])
    assert set((origins.target_end_date - origins.reference_date).dt.days) == {7}
    assert set(np.diff(np.unique(origins.reference_date)).astype("timedelta64[D]").astype(int)) == {14}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--horizon", 10], "7 days apart"),
        (["--first", "03/04/2021"], "year-month-day"),
        (["--noise", "levl=1"], "'level'"),
    ],
)
def test_bad_input_gets_one_message_and_no_files(cli, tmp_path, arguments, message):
    weeks = pd.DataFrame({"date": pd.date_range("2021-01-02", periods=20, freq="7D"), "new": range(20)})
    weeks.to_csv(tmp_path / "weeks.csv", index=False)
    out = tmp_path / "out"
    run = cli(
        "backtest",
        tmp_path / "weeks.csv",
        "--model",
        "sir",
        "--observe",
        "infection=new",
        "--out",
        out,
        *arguments,
    )
    assert run.status == 2 and message in run.err and not out.exists()
