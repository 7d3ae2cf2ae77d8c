"""Choosing a device, and tuning for the one that was chosen."""

import threading
import types

import jax
import numpy as np
import pytest

import jaxepi as je
from jaxepi.backend import devices, processes
from jaxepi.backend.batching import Runner
from jaxepi.backend.compiling import compiled


@pytest.fixture
def gpus(monkeypatch):
    """Four devices that look like GPUs to `local_devices`. Nothing can be computed on them."""
    cpus = jax.local_devices(backend="cpu")
    found = [types.SimpleNamespace(platform="gpu", local_hardware_id=number) for number in range(4)]

    def local_devices(backend=None):
        if backend not in (None, "cpu", "gpu"):
            raise RuntimeError(f"Unknown backend {backend}")
        return cpus if backend == "cpu" else found

    monkeypatch.setattr(jax, "local_devices", local_devices)
    monkeypatch.setattr(devices, "_gpu_share", devices.GpuShare())
    return found


@pytest.mark.parametrize("name", ["gpu:4", "gpu:-1", "gpu:", "gpu:first", "", "npu"])
def test_a_device_that_is_not_there_is_refused_with_those_that_are(gpus, name):
    with pytest.raises(je.InputError, match="Choose from: cpu, gpu:0, gpu:1, gpu:2, gpu:3"):
        devices.local_devices(name)


@pytest.mark.parametrize(
    ("hosts", "process", "expected"),
    [
        ("aaaa", 2, [2]),
        ("aa", 1, [1, 3]),
        ("abab", 2, [1, 3]),
        ("ab", 1, [0, 1, 2, 3]),
        ("aaaaa", 4, []),
        ("aaaaa", 0, [0]),
    ],
)
def test_processes_on_one_machine_take_different_gpus(gpus, monkeypatch, hosts, process, expected):
    def exchange(own):
        return [own if host == hosts[process] else {"seen": host, "gpus": 4} for host in hosts]

    monkeypatch.setattr(processes, "from_all_processes", exchange)
    monkeypatch.setattr(processes, "process_index", lambda: process)
    processes.divide_gpus.__wrapped__()
    own = [gpus[k] for k in expected]
    if len(hosts) <= 4:
        assert devices.local_devices("gpu") == own
    else:
        with pytest.raises(je.InputError, match="more processes than it has GPUs"):
            devices.local_devices("gpu")
    if own:
        assert devices.default_devices() == devices.local_devices() == own
    else:
        with pytest.warns(je.JaxepiWarning, match="This one uses the CPU"):
            assert devices.default_devices() == devices.cpu_devices()


def test_a_gpu_has_one_block_at_a_time_and_a_free_one_takes_the_next(gpus, monkeypatch):
    monkeypatch.setattr(jax, "default_device", lambda _: threading.Lock())  # Any context manager will do.
    others_done = threading.Event()

    def work(block):
        if block == 0:
            assert others_done.wait(60), "the other blocks waited for the first one's GPU"
        elif block == 3:
            others_done.set()
        # A batch within a block must stay on the block's device.
        return [each.local_hardware_id for each in Runner().devices]

    first, *others = Runner(gpus[:2]).map(work, range(4))
    assert len(first) == 1 and others == [[1 - first[0]]] * 3


def test_a_gpu_gets_its_own_program_and_full_products():
    traced = []

    @compiled
    def product(x):
        traced.append((devices.on_cpu(), "HIGHEST" in str(jax.make_jaxpr(lambda x: x @ x)(x))))
        return x @ x

    matrix = np.eye(2, dtype=np.float32)
    product(matrix)
    with devices.AS_GPU(True):
        list(Runner().map(product, [matrix]))
        with jax.default_matmul_precision("tensorfloat32"):
            product(matrix)
    assert traced == [(True, False), (False, True), (False, False)]
