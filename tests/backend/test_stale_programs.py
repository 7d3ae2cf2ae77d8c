"""Models, schedules and costs get the current value of whatever they read, however they read it."""

import gc
import os
import types
from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from jaxepi.backend import recording

RATE = 0.1


class Holder:
    rate = 0.1


def readers(monkeypatch):
    """Each way of reading a rate, with a way of changing it."""
    array, table, space, holder = np.array([0.1]), {"rate": 0.1}, types.SimpleNamespace(rate=0.1), Holder()
    frame = pd.DataFrame({"rate": [0.1]})
    monkeypatch.setenv("TEST_RATE", "0.1")
    return {
        "global": (lambda: RATE, lambda: monkeypatch.setitem(globals(), "RATE", 0.2)),
        "array": (lambda: jax.numpy.sum(array * jax.numpy.ones(1)), lambda: array.fill(0.2)),
        "dict": (lambda: table["rate"], lambda: table.update(rate=0.2)),
        "namespace": (lambda: space.rate, lambda: setattr(space, "rate", 0.2)),
        "class": (lambda: holder.rate, lambda: monkeypatch.setattr(Holder, "rate", 0.2)),
        "frame": (lambda: frame["rate"].iloc[0], lambda: frame.update(pd.DataFrame({"rate": [0.2]}))),
        "environment": (
            lambda: float(os.environ["TEST_RATE"]),
            lambda: monkeypatch.setenv("TEST_RATE", "0.2"),
        ),
    }


def decaying(read):
    class Decay(je.Model):
        compartments = ("A",)
        factor: float = je.parameter(1.0)

        def flows(self, t, x):
            return {"loss": je.Flow("A", None, jax.nn.relu(self.factor * read()) * x.A)}

    return Decay


def rate_of(model):
    """By one Euler step, which compiles fastest."""
    return 1 - float(je.simulate_fractional(model, {"A": 1}, [0, 1], order=1, step=1, method="l1")["A"][-1])


@pytest.mark.parametrize("kind", ["global", "array", "dict", "namespace", "class", "frame", "environment"])
def test_a_model_sees_a_change_and_compiles_only_then(kind, monkeypatch, compilations):
    read, change = readers(monkeypatch)[kind]
    model = decaying(read)
    assert rate_of(model()) == pytest.approx(0.1)
    compilations.clear()
    assert rate_of(model(factor=3)) == pytest.approx(0.3)
    assert compilations == []
    change()
    assert rate_of(model()) == pytest.approx(0.2)


def test_a_schedule_and_an_outbreak_see_a_change(monkeypatch):
    model = decaying(lambda: 1.0)(factor=lambda t: RATE)
    now = je.Outbreak(model, {"A": 1}, 5, epoch=0, order=1)
    for rate in (0.1, 0.2):
        monkeypatch.setitem(globals(), "RATE", rate)
        assert je.simulate_fractional(now, [0, 1], step=1, method="l1")["A"][-1] == pytest.approx(1 - rate)


def live_programs():
    gc.collect()
    return sum(
        "_simulate" in each.hlo_modules()[0].name for each in jax.devices()[0].client.live_executables()
    )


@pytest.mark.slow
def test_clearing_jaxs_caches_frees_a_models_programs():
    assert rate_of(decaying(lambda: 0.1)()) == pytest.approx(0.1) and live_programs()
    jax.clear_caches()
    assert live_programs() == 0


@pytest.mark.slow
def test_the_programs_of_dropped_models_do_not_pile_up(monkeypatch):
    monkeypatch.setattr(recording, "MOST_MODEL_CLASSES", 2)
    for _ in range(6):
        assert rate_of(decaying(lambda: 0.1)()) == pytest.approx(0.1)
    assert live_programs() <= 2


def test_many_schedules_of_one_model_drop_no_program(monkeypatch):
    recording.forget_programs()
    monkeypatch.setattr(recording, "MOST_MODEL_CLASSES", 2)
    monkeypatch.setattr(recording, "forget_programs", dropped := mock.Mock())
    for rate in (0.1, 0.2, 0.3, 0.4):
        je.Outbreak(je.models.SIR(transmission=lambda t, rate=rate: rate), {"S": 9, "I": 1})
    assert not dropped.called
