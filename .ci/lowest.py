"""Print each dependency at the lowest version that `pyproject.toml` allows, for `pip install -r`."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).resolve().parents[1] / "pyproject.toml").read_text())["project"]
for requirement in (*project["dependencies"], *project["optional-dependencies"]["symbolic"]):
    print(requirement.replace(">=", "=="))
