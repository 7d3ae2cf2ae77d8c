"""Print the path of the latest Python on PATH or in pyenv, or nothing if none is later than this one."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv")
for minor in range(sys.version_info.minor + 9, sys.version_info.minor, -1):
    name = f"python3.{minor}"
    for path in filter(None, [shutil.which(name), *pyenv.glob(f"versions/3.{minor}.*/bin/{name}")]):
        # A shim of pyenv's is on PATH even if it does not run.
        if subprocess.run([path, "-c", "import ensurepip"], capture_output=True).returncode == 0:
            print(path)
            sys.exit()
