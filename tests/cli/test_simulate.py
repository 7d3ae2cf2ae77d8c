import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def simulate(cli, tmp_path):
    return lambda line, *more: cli("simulate", *line.split(), *more, "--out", tmp_path)


def test_ode_with_a_chosen_solver_and_no_overwriting(simulate, tmp_path):
    run = simulate("--model siqr --days 50 --every 7 --solver RK4 --step 0.1")
    table = pd.read_csv(tmp_path / "trajectory.csv")
    assert run.status == 0 and table["time"].tolist()[-2:] == [49, 50]
    np.testing.assert_allclose(table.iloc[-1][["S", "I"]], [2.59858269, 0.54017479], atol=1e-7)
    again = simulate("--model siqr")
    assert again.status == 2 and "--overwrite" in again.err


def test_fractional(simulate, tmp_path):
    assert simulate("--model siqr --order 0.8").status == 0
    assert pd.read_csv(tmp_path / "trajectory.csv")["I"].iloc[-1] == pytest.approx(0.780311, abs=1e-6)


CHAIN = (
    "--model sir --set transmission=0.3 --set recovery=0.1 --initial S=999 --days 40 --every 10 --paths 200"
)


def test_chain(simulate, tmp_path):
    run = simulate(CHAIN, "--initial", "I=1", "--seed", 3)
    end = pd.read_csv(tmp_path / "paths.csv").query("time == 40")
    assert run.status == 0 and len(end) == 200 and f"{(end['I'] == 0).mean():.1%}" in run.out
    assert pd.read_csv(tmp_path / "extinction.csv")["extinction"].iloc[-1] == pytest.approx(1 / 3, abs=0.1)


def test_chain_that_never_finishes_is_no_result(simulate, tmp_path):
    run = simulate(CHAIN, "--initial", "I=100", "--max-steps", 20)
    assert run.status == 1 and "--max-steps" in run.err and not list(tmp_path.iterdir())


@pytest.mark.parametrize(("grid", "spot"), [("20", "0.275"), ("20x10", "0.275,0.55")])
def test_space(simulate, tmp_path, grid, spot):
    run = simulate(f"--model siqr --days 4 --grid {grid} --spot {spot} --diffusivity I=0.001")
    end = pd.read_csv(tmp_path / "densities.csv").query("time == 4")
    assert run.status == 0 and "Caution" not in run.out and (tmp_path / "space.png").exists()
    assert end.loc[end["I"].idxmax(), "x"] == pytest.approx(0.275)
    assert pd.read_csv(tmp_path / "trajectory.csv")["I"].iloc[-1] == pytest.approx(end["I"].mean())


def test_age_groups_from_a_contact_file(simulate, tmp_path, shared_data):
    file = shared_data / "indonesia_contacts.csv"
    start = f"--initial S=999{',1000' * 15} --initial I=1{',0' * 15}"
    run = simulate(f"--model ageseir --days 0.001 {start} --set", f"contacts={file}")
    infected = pd.read_csv(tmp_path / "trajectory.csv").filter(like="infection[").iloc[-1]
    assert run.status == 0 and (tmp_path / "groups.png").exists()
    np.testing.assert_allclose(infected, 0.001 * 0.02 * np.loadtxt(file, delimiter=",")[:, 0], rtol=2e-3)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--order 1.5", "at most 1"),
        ("--order 0.5 --paths 9", "different kinds"),
        ("--paths 9 --initial S=9.5", "whole people"),
        ("--paths 999999999999", "memory"),
        ("--paths 9 --solver rk4", "only with the plain ODE"),
        ("--diffusivity 0.1", "only with --grid"),
        ("--grid 8", "--diffusivity"),
        ("--grid 8 --diffusivity I=-1", "negative"),
        ("--grid 8.5 --diffusivity 1", "whole number"),
        ("--grid 8 --diffusivity 1 --spot 3", "from 0 to the length"),
        ("--grid 999999,999999 --diffusivity 1 --spot 0,0", "memory"),
        ("--solver tsit", "Did you mean 'tsit5'"),
        ("--solver euler", "Give a step"),
        ("--days -1", "above zero"),
        ("--days 1e12", "--every"),
    ],
)
def test_bad_input(simulate, tmp_path, line, message):
    run = simulate(f"--model siqr {line}")
    assert run.status == 2 and message in run.err and not list(tmp_path.iterdir())


def test_groups_and_stages_from_flags(cli, tmp_path):
    (tmp_path / "moves.csv").write_text("0,0.05\n0,0\n")
    made = ["--model", "sirs", "--stratify", "town,country", "--with-stages", "I=2", "--initial", "S=1000,0"]
    run = cli(
        "simulate",
        *made,
        "--set",
        f"transfers_S={tmp_path / 'moves.csv'}",
        "--days",
        20,
        "--out",
        tmp_path / "out",
    )
    assert run.status == 0, run.err
    course = pd.read_csv(tmp_path / "out" / "trajectory.csv")
    assert course["S[town]"].iloc[-1] == pytest.approx(1000 / np.e) and "I[1,country]" in course
    assert "contacts_2" in cli("simulate", *made, "--set", f"contacts_2={tmp_path / 'moves.csv'}").err
