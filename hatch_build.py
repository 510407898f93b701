"""Builds jiq: compiles its hot modules with mypyc where it can, and else leaves them as Python.

JIQ_COMPILE=0 skips the compiler, and JIQ_COMPILE=1 makes a failure to compile an error. An
editable install is never compiled. `small/pyproject.toml` uses these hooks too.
"""

import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import tomllib
from pathlib import Path

from hatchling import build as hatchling
from hatchling.build import *  # noqa: F403  (this file is the build backend)
from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from hatchling.metadata.plugin.interface import MetadataHookInterface

# The modules that are compiled. Each stays valid, and tested, as plain Python. A module that
# subclasses a compiled class belongs here too, unless that class allows interpreted subclasses.
COMPILED = [
    "common/jiq_common/{causes,options/shape}.py",
    "common/jiq_common/control/{agent_end,codec,dispatcher_end,end,frames,link}.py",
    "common/jiq_common/control/{poller,sharing_end}.py",
    "common/jiq_common/core/**/*.py",
    "common/jiq_common/api/{events,guard,streams,tally}.py",
    "common/jiq_common/http/{answers,body,editor,exchange,fields,forwarding,grpc,handler,head,hop}.py",
    "common/jiq_common/http/{owner,pool,sending,states,stream,checks/fetch,relay/protocols}.py",
    "common/jiq_common/http/{frontend,holds}.py",
    "common/jiq_common/http/h1/*.py",
    "common/jiq_common/http/h2/*.py",
    "dispatcher/jiq_dispatcher/{backends/hops,batches/streams,links/inbox}.py",
    "dispatcher/jiq_dispatcher/stats/{counters,traffic}.py",
    "dispatcher/jiq_dispatcher/bodies/spool/*.py",
    "dispatcher/jiq_dispatcher/edits/{answer,edit,framing,meter,pattern,room}.py",
    "dispatcher/jiq_dispatcher/moves/{blocks,chunks,move,transcript}.py",
    "dispatcher/jiq_dispatcher/pipeline/*.py",
    "worker/jiq_worker/{agent/admission,agent/hosted,sidecar/sidecar}.py",
    "lab/jiq_lab/simulator/{central_line,classes,cluster,engine,fluid,ideals,inference}.py",
    "lab/jiq_lab/simulator/{measurements,network,tenants,timers}.py",
]
# Never these: a compiled dataclass loses the declarations of its options.
PLAIN = ("__init__.py", "settings.py")
# mypyc changes what it accepts from one minor release to the next, so widen this only after a test.
COMPILER = ["mypy>=2.5,<2.6", "setuptools>=70"]

TREE = Path(__file__).resolve().parent


def compiled_sources():
    found = {pattern: list(TREE.glob(pattern)) for line in COMPILED for pattern in _expand(line)}
    if stale := [pattern for pattern, paths in found.items() if not paths]:
        raise FileNotFoundError(f"COMPILED names {stale[0]}, which does not exist")
    return sorted({path for paths in found.values() for path in paths if path.name not in PLAIN})


def _expand(line):
    """`a/{b,c}.py` stands for two patterns, as in a shell."""
    start, _, rest = line.partition("{")
    names, _, end = rest.partition("}")
    return [start + name + end for name in names.split(",")]


def get_requires_for_build_editable(config_settings=None):
    os.environ["JIQ_COMPILE"] = "0"  # or the compiler would be fetched for nothing
    return hatchling.get_requires_for_build_editable(config_settings)


class CompileHook(BuildHookInterface):
    _scratch = None

    def dependencies(self):
        return [] if _why_not_compile() else COMPILER

    def initialize(self, version, build_data):
        if self.config.get("outside"):
            unwanted = {"__pycache__", *self.config["leave-out"]}
            for package in _whole()["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]:
                for part in (TREE / package).iterdir():
                    name = f"{part.parent.name}/{part.name}"
                    if not unwanted & {name, part.name}:
                        build_data["force_include"][str(part)] = name
        if version == "editable" or _setting() == "0":
            return
        self._scratch = tempfile.TemporaryDirectory()
        scratch = Path(self._scratch.name)
        left_out = [TREE / folder for folder in self.config.get("leave-plain", [])]
        sources = [path for path in compiled_sources() if not set(path.parents) & set(left_out)]
        if failure := _why_not_compile() or _compile(sources, scratch):
            if _setting() == "1":
                raise RuntimeError(f"JIQ_COMPILE is 1, but {failure}")
            self.app.display_warning(f"jiq stays plain Python, since {failure}")
            return
        for library in scratch.rglob(f"*{sysconfig.get_config_var('EXT_SUFFIX')}"):
            build_data["force_include"][str(library)] = str(library.relative_to(scratch))
        build_data["pure_python"] = False
        build_data["infer_tag"] = True

    def finalize(self, version, build_data, artifact_path):
        if self._scratch:
            self._scratch.cleanup()


class SmallMetadataHook(MetadataHookInterface):
    """The small distribution is the whole one, less the libraries that its `without` names."""

    def update(self, metadata):
        from packaging.requirements import Requirement

        whole, without = _whole()["project"], self.config["without"]
        metadata["version"] = whole["version"]
        metadata["requires-python"] = whole["requires-python"]
        metadata["dependencies"] = [
            each for each in whole["dependencies"] if Requirement(each).name not in without
        ]
        metadata["optional-dependencies"] = {
            extra: needs
            for extra, needs in whole["optional-dependencies"].items()
            if extra not in self.config["without-extras"]
        }


def _whole():
    return tomllib.loads((TREE / "pyproject.toml").read_text(encoding="utf-8"))


def _setting():
    setting = os.environ.get("JIQ_COMPILE", "")
    if setting not in ("", "0", "1"):
        raise ValueError(f"JIQ_COMPILE is {setting!r}; give 0 or 1, or leave it unset")
    return setting


def _why_not_compile():
    if _setting() == "0":
        return "JIQ_COMPILE is 0"
    if sys.implementation.name != "cpython" or sysconfig.get_config_var("Py_GIL_DISABLED"):
        return "only the usual CPython is compiled for"
    # macOS has a `clang` that only offers to install one, so finding the program proves nothing.
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    trial = [*compiler, "-I", sysconfig.get_path("include"), "-fsyntax-only", "-x", "c", "-"]
    try:
        subprocess.run(trial, input=b"#include <Python.h>\n", capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        return "a C compiler, or Python's C headers, are missing"
    return None


def _compile(sources, scratch):
    """Leaves the libraries beside a copy of the packages. Returns what went wrong, if anything."""
    for package in TREE.glob("*/jiq_*/"):
        if (package / "__init__.py").exists():
            shutil.copytree(package, scratch / package.name, ignore=shutil.ignore_patterns("*.so"))
            # Or mypyc would read all that the package exports, the whole lab for one.
            (scratch / package.name / "__init__.py").write_text("")
    # Each module's small loader can be compiled while the one large library is.
    (scratch / "setup.cfg").write_text(f"[build_ext]\nparallel = {os.cpu_count() or 1}\n")
    # Blind to installed libraries, so that the result is the same wherever it is built.
    flags = ["--no-site-packages", "--ignore-missing-imports", "--follow-imports=silent"]
    names = [str(Path(*path.relative_to(TREE).parts[1:])) for path in sources]
    done = subprocess.run(
        [sys.executable, "-m", "mypyc", "--config-file=", *flags, *names],
        cwd=scratch,
        env={"MYPYC_OPT_LEVEL": "2", "MYPYC_DEBUG_LEVEL": "0", **os.environ},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
    )
    shutil.rmtree(scratch / "build", ignore_errors=True)
    return f"mypyc failed:\n{done.stdout[-8000:]}" if done.returncode else None
