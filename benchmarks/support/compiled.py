"""This checkout as `pip install .` installs it, compiled, for benchmarks and tests.

`python -m benchmarks.support.compiled` prints the folder, to be put on PYTHONPATH. The libraries
are kept in the user's cache by the hash of their source, so that checkouts share them.
JIQ_BUILD names a ready folder to use instead, such as that of an earlier commit.
"""

import compileall
import fcntl
import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
import zipfile
from functools import cache
from pathlib import Path

import grimp

from hatch_build import TREE, compiled_sources

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jiq" / "compiled"
PACKAGES = sorted(path.parent for path in TREE.glob("*/jiq_*/__init__.py"))
KEPT = 12


@cache
def compiled_path():
    """A folder to put first on the module path. A change to the source gives another."""
    if ready := os.environ.get("JIQ_BUILD"):
        return Path(ready)
    target = TREE / "build" / "compiled" / source_digest()
    libraries = _libraries()
    return _made_once(target, lambda draft: _install(libraries, draft))


@cache
def source_digest():
    files = [path for package in PACKAGES for path in package.rglob("*") if path.is_file()]
    return _digest(path for path in files if "__pycache__" not in path.parts)


def compiled_environment():
    """In this environment `python -m jiq_cli` and `jiq` run the compiled build."""
    return os.environ | {"PYTHONPATH": str(compiled_path())}


def _install(libraries, target):
    shutil.copytree(libraries, target, dirs_exist_ok=True)
    for package in PACKAGES:
        unwanted = shutil.ignore_patterns("__pycache__")
        shutil.copytree(package, target / package.name, ignore=unwanted, dirs_exist_ok=True)
    compileall.compile_dir(target, quiet=1)  # as pip does


def _libraries():
    """They depend on what the compiled modules import, too: its types and its constants."""
    graph = grimp.build_graph(*(package.name for package in PACKAGES), cache_dir=None)
    files = {_module(path): path for package in PACKAGES for path in package.rglob("*.py")}
    compiled = set(map(_module, compiled_sources()))
    modules = compiled.union(*map(graph.find_upstream_modules, compiled))
    return _made_once(CACHE / _digest(files[module] for module in modules), _compile)


def _module(path):
    return ".".join(path.relative_to(TREE).with_suffix("").parts[1:]).removesuffix(".__init__")


def _digest(paths):
    digest = hashlib.sha256(repr([sys.version, os.environ.get("MYPYC_OPT_LEVEL")]).encode())
    for path in sorted([*paths, TREE / "hatch_build.py"]):
        digest.update(repr((str(path.relative_to(TREE)), path.read_bytes())).encode())
    return digest.hexdigest()[:20]


def _compile(target):
    print("Compiling jiq with mypyc, which takes a few minutes.", file=sys.stderr)
    with tempfile.TemporaryDirectory() as scratch:
        subprocess.run(
            [sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "-w", scratch, TREE],
            env=os.environ | {"JIQ_COMPILE": "1", "PIP_DISABLE_PIP_VERSION_CHECK": "1"},
            stdout=sys.stderr,
            check=True,
        )
        with zipfile.ZipFile(next(Path(scratch).glob("*.whl"))) as wheel:
            wheel.extractall(target, [name for name in wheel.namelist() if name.endswith(".so")])


def _made_once(folder, fill):
    """Whoever asks while another fills the folder waits for it. Long unused neighbours go."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    with folder.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.exists():
            draft = folder.with_suffix(".draft")
            shutil.rmtree(draft, ignore_errors=True)
            draft.mkdir()
            fill(draft)
            draft.rename(folder)
        os.utime(folder)
    done = [each for each in folder.parent.iterdir() if not each.suffix]
    for old in sorted(done, key=os.path.getmtime)[:-KEPT]:
        shutil.rmtree(old, ignore_errors=True)
        old.with_suffix(".lock").unlink(missing_ok=True)
    return folder


if __name__ == "__main__":
    print(compiled_path())
