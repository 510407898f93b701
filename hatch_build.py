"""An optional build step that compiles the core and the simulator's loop with mypyc.

    HATCH_BUILD_HOOKS_ENABLE=1 pip install .

It needs a C compiler. The source is the same; a plain install leaves it as Python.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

PACKAGES = ("common/jiq_common", "lab/jiq_lab")
SIMULATOR = ("classes", "cluster", "engine", "fluid", "ideals", "tally")
PLAIN = ("__init__.py", "settings.py")  # others read the defaults off the settings class


class CompileHook(BuildHookInterface):
    def initialize(self, version, build_data):
        self._scratch = tempfile.TemporaryDirectory()
        scratch = Path(self._scratch.name)
        for package in PACKAGES:
            shutil.copytree(Path(self.root, package), scratch / Path(package).name)
        # Or mypyc would type-check the whole lab, against whichever libraries the build got.
        (scratch / "jiq_lab" / "__init__.py").write_text("")
        core = (scratch / "jiq_common" / "core").rglob("*.py")
        sources = sorted(str(path.relative_to(scratch)) for path in core if path.name not in PLAIN)
        sources += [f"jiq_lab/simulator/{name}.py" for name in SIMULATOR]
        subprocess.run(
            [sys.executable, "-m", "mypyc", "--ignore-missing-imports", *sources],
            cwd=scratch,
            env={"MYPYC_OPT_LEVEL": "2", "MYPYC_DEBUG_LEVEL": "0", **os.environ},
            check=True,
        )
        shutil.rmtree(scratch / "build")
        for library in scratch.rglob("*.so"):
            build_data["force_include"][str(library)] = str(library.relative_to(scratch))
        build_data["pure_python"] = False
        build_data["infer_tag"] = True

    def finalize(self, version, build_data, artifact_path):
        self._scratch.cleanup()
