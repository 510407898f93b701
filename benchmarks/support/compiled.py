"""The mypyc build of this checkout, for benchmarks that simulate millions of jobs."""

import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
import zipfile
from functools import cache
from pathlib import Path

ROOT = Path(__file__).parents[2]
CACHE = ROOT / "build" / "compiled"


@cache
def compiled_path():
    """A folder to put first on the module path. It is built again when the source changes."""
    sources = sorted([*ROOT.glob("common/*/core/**/*.py"), *ROOT.glob("lab/*/simulator/*.py")])
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    target = CACHE / f"{sys.implementation.cache_tag}-{digest[:16]}"
    if not target.exists():
        print("Compiling the core and the simulator with mypyc.", file=sys.stderr)
        with tempfile.TemporaryDirectory() as scratch:
            subprocess.run(
                [sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "-w", scratch, ROOT],
                env={**os.environ, "HATCH_BUILD_HOOKS_ENABLE": "1"},
                check=True,
            )
            shutil.rmtree(CACHE, ignore_errors=True)
            with zipfile.ZipFile(next(Path(scratch).glob("*.whl"))) as wheel:
                wheel.extractall(target, [n for n in wheel.namelist() if n.endswith(".so")])
    for package in ("common/jiq_common", "lab/jiq_lab"):
        shutil.copytree(ROOT / package, target / Path(package).name, dirs_exist_ok=True)
    return target
