"""Tests that need a system program, or root, skip without it, and fail in CI."""

import os
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
_EXTRA_PATH = [str(ROOT / ".tools" / "bin"), "/usr/sbin", "/sbin"]


def missing(reason):
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


def need_program(name):
    path = os.pathsep.join([os.environ.get("PATH", ""), *_EXTRA_PATH])
    return shutil.which(name, path=path) or missing(f"{name} is not installed")


def need_root():
    if os.geteuid() != 0:
        missing("network namespaces need root")
