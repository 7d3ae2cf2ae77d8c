"""What is installed: Python's packages, JAX's GPU plugins and the NVIDIA driver. It starts no JAX backend."""

import importlib.metadata
import platform
import shutil
import subprocess

PACKAGES = ("jaxepi", "jax", "jaxlib", "equinox", "diffrax", "optax", "numpy", "pandas", "warp-lang")
PLUGINS = ("jax-cuda12-plugin", "jax-cuda13-plugin", "jax-rocm7-plugin", "jax-metal")


def installed_version(package: str) -> str | None:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return None


def gpu_plugins() -> list[str]:
    """Each installed plugin with its version."""
    return [f"{name} {version}" for name in PLUGINS if (version := installed_version(name))]


def nvidia_driver() -> str | None:
    """The driver's version with each card and its memory, or why they cannot be read. None without a driver."""
    if not (program := shutil.which("nvidia-smi")):
        return None
    query = [program, "--query-gpu=driver_version,name,memory.total", "--format=csv,noheader"]
    try:
        done = subprocess.run(query, capture_output=True, text=True, errors="replace", timeout=20)
    except (OSError, subprocess.TimeoutExpired) as error:
        return f"nvidia-smi failed: {error}"
    answer = "; ".join(filter(None, map(str.strip, (done.stdout or done.stderr).splitlines())))
    return f"nvidia-smi failed: {answer}" if done.returncode else answer


def describe_installation() -> dict[str, str]:
    """All that a report of a fault needs. It holds no name of a user, a machine or a folder."""
    return {
        "python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        "packages": ", ".join(f"{name} {installed_version(name) or 'not installed'}" for name in PACKAGES),
        "plugin": ", ".join(gpu_plugins()) or "none",
        "driver": nvidia_driver() or "none",
    }
