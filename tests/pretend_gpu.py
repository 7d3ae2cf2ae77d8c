"""A stand-in for a machine with GPUs: a second CPU backend that calls itself CUDA and is JAX's default.

It shows where programs and arrays go, and nothing of speed or memory. It patches JAX's private names, and must be
installed before JAX starts a backend, so tests use it in a process of their own:

    python tests/pretend_gpu.py GPUS LOG.json ARGUMENT...     runs the command as a user starts it
"""

import json
import sys
from pathlib import Path

import jax
from jax._src import compiler, ffi, hardware_utils, xla_bridge
from jax._src.interpreters import mlir, pxla
from jax._src.lib import xla_client

# What has been compiled or copied so far: the device's name, and the program's name or "array".
USES = []


def install(gpus):
    clients = []

    def start_backend():
        clients.append(xla_client.make_cpu_client(num_devices=gpus))
        return clients[0]

    xla_bridge.register_backend_factory("cuda", start_backend, priority=500, fail_quietly=False)
    hardware_utils.has_visible_nvidia_gpu = lambda: True
    for attribute, name in (("platform", "gpu"), ("_raw_platform", "cuda")):
        setattr(
            xla_client.Client, attribute, property(lambda self, name=name: name if self in clients else "cpu")
        )
    xla_client.Device.platform = property(lambda self: self.client.platform)
    # What would call cuSOLVER or a GPU's host callback calls the CPU's routines.
    rules, build = mlir._platform_specific_lowerings, ffi.build_ffi_lowering_function
    rules["cuda"] = rules["cpu"]
    ffi.build_ffi_lowering_function = lambda target, **options: build(
        target.replace("_gpu_", "_cpu_"), **options
    )
    _watch_programs()
    _watch_arrays()
    _run_warp_on_the_cpu()


def uses_by_device():
    return {
        device: sorted({what for where, what in USES if where == device}) for device in sorted(dict(USES))
    }


def _record(devices, what):
    for device in devices:
        USES.append(("cpu" if device.platform == "cpu" else f"gpu:{device.id}", what))


def _watch_programs():
    compile_program = compiler.compile_or_get_cached

    def watched(backend, module, devices, options, *rest, **keywords):
        name = str(module.operation.attributes["sym_name"]).strip('"').removeprefix("jit_")
        if backend.platform == "gpu":
            tuned = options.env_option_overrides or "xla_cpu_small_call" in str(module)
            assert not tuned, f"{name} reached the GPU with the CPU's options"
        _record(devices.flat, name)
        return compile_program(backend, module, devices, options, *rest, **keywords)

    compiler.compile_or_get_cached = watched


def _watch_arrays():
    put = pxla.batched_device_put

    def watched(aval, sharding, values, devices, *rest, **keywords):
        _record([each for each in devices if each.platform == "gpu"], "array")
        return put(aval, sharding, values, devices, *rest, **keywords)

    pxla.batched_device_put = watched


def _run_warp_on_the_cpu():
    from jaxepi.backend.kernel.launch import Kernel

    load = Kernel.load
    Kernel.load = lambda kernel, device: load(kernel, jax.devices("cpu")[0])


def narrow_blocks(lanes):
    """Give a fit on a GPU blocks of so many problems, since one of the real width takes minutes on a CPU."""
    import dataclasses

    from jaxepi.fitting.search.solve import Engine

    sized = Engine.sized

    def narrow(objective, platform, *rest, **settings):
        engine = sized(objective, platform, *rest, **settings)
        return engine if platform == "cpu" else dataclasses.replace(engine, lanes=lanes, capacity=lanes)

    Engine.sized = narrow


if __name__ == "__main__":
    from jaxepi.cli import main

    count, log = int(sys.argv.pop(1)), Path(sys.argv.pop(1))
    install(count)
    status = main.main()
    assert jax.default_backend() == "gpu"
    log.write_text(json.dumps(uses_by_device()))
    sys.exit(status)
