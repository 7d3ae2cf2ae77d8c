"""Run the benchmarks: `python -m benchmarks [NAME ...] [--write]`. Use an otherwise idle machine."""

import argparse
import importlib
import importlib.metadata
import platform
import re
import subprocess
import sys
from pathlib import Path

from .harness import ON_CORES, ROOT

# The order of the page. Any other module with a function `run` comes after these.
ORDER = (
    "fit", "scaling", "commands", "backend", "gpu", "answers", "posterior", "control", "policy", "analysis",
    "coverage", "stochastic", "particles", "fractional", "spatial", "filtering", "tracking", "forecasting", "hub",
)  # fmt: skip
FOUND = sorted(each.stem for each in Path(__file__).parent.glob("*.py") if "\ndef run(" in each.read_text())
NAMES = [name for name in dict.fromkeys([*ORDER, *FOUND]) if name in FOUND]
PAGE = ROOT / "docs" / "benchmarks.md"
PREFACE = """\
# Benchmarks

Every current figure, written by `pip install ".[bench]"` and `python -m benchmarks --write` in a clone. The real
files are read from `../shared/data`, or from the folder in `JAXEPI_DATA`; [Real data](real-data.md) says where to
get them. A ratio compares two times from the same run. Warm times leave out compiling, which is shown apart.
Sections come from separate runs on shared machines, so compare times only within one.

**No GPU run has been measured.** The command runs unchanged where JAX sees a GPU, and names the device it used.
"""


def hardware():
    import jax

    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.+)", info.read_text()) if info.exists() else None
    return (
        f"{ON_CORES} of {named[1] if named else platform.processor()}, device {jax.devices()[0].device_kind}, "
        f"Python {platform.python_version()}, JAX {importlib.metadata.version('jax')}"
    )


def write(name, text):
    """Replace one section of the page and keep the others."""
    parts = re.split(r"^(?=## )", PAGE.read_text() if PAGE.exists() else "", flags=re.M)
    sections = {found[1]: part for part in parts[1:] if (found := re.search(r"benchmarks (\w+)`", part))}
    sections[name] = text
    PAGE.write_text(
        "\n".join([PREFACE, *(sections[each].strip() + "\n" for each in NAMES if each in sections)])
    )


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)}; all by default")
    parser.add_argument("--write", action="store_true", help="update docs/benchmarks.md")
    arguments = parser.parse_args()
    names = arguments.names or NAMES
    if unknown := set(names) - set(NAMES):
        parser.error(f"unknown benchmark {min(unknown)!r}; choose from {', '.join(NAMES)}")
    if len(names) > 1:
        flags = ["--write"] if arguments.write else []
        return max(subprocess.call([sys.executable, "-m", "benchmarks", name, *flags]) for name in names)
    section = importlib.import_module(f"benchmarks.{names[0]}").run()
    text = (
        f"## {section.title}\n\n`python -m benchmarks {names[0]}` on {hardware()}.\n\n{section.markdown()}\n"
    )
    print(text)
    if arguments.write:
        write(names[0], text)
    return 0


if __name__ == "__main__":
    raise SystemExit(main())
