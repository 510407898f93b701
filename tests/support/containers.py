"""Stands in for a Docker engine: builds the Dockerfile into a directory, and runs compose's
services chrooted in it, each on its own host of a `Network`.

The machine's system directories and Python take the place of the base image. The checkout is out
of sight, and of the installed packages only the project's run-time dependencies can be imported.
"""

import json
import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tomllib
from importlib.metadata import distribution
from pathlib import Path

from packaging.requirements import Requirement

from tests.support.programs import ROOT, need_program

_SYSTEM = ["/bin", "/dev", "/etc", "/lib", "/lib64", "/proc", "/sbin", "/usr"]
_PYTHON = "/opt/python"
_ALL_PACKAGES = "/opt/all-packages"
_PIP_WITHOUT_NETWORK = {
    "PYTHONPATH": _ALL_PACKAGES,
    "PIP_CONFIG_FILE": os.devnull,
    "PIP_NO_INDEX": "1",
    "PIP_NO_DEPS": "1",
    "PIP_IGNORE_INSTALLED": "1",
    "PIP_NO_BUILD_ISOLATION": "0",  # pip reads this one backwards
}


def compose_config(**variables):
    """The project as `docker compose config` understands it, with no .env file."""
    command = [need_program("docker-compose"), "--env-file", os.devnull, "config", "--format=json"]
    done = subprocess.run(command, cwd=ROOT, env=variables, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return json.loads(done.stdout)


def dockerfile():
    """Its instructions, as (keyword, rest)."""
    lines = (ROOT / "Dockerfile").read_text().replace("\\\n", "").splitlines()
    return [tuple(line.split(None, 1)) for line in lines if line and not line.startswith("#")]


def _dependencies(requirements, extras=("",), found=None):
    found = {} if found is None else found
    for wanted in map(Requirement, requirements):
        if not wanted.marker or any(wanted.marker.evaluate({"extra": extra}) for extra in extras):
            package = distribution(wanted.name)
            if package.name not in found or wanted.extras:
                found[package.name] = package
                _dependencies(package.requires or [], ("", *wanted.extras), found)
    return found


class Image:
    def __init__(self, root):
        self.root = root
        self.user, self.workdir, self.entrypoint = "0:0", "/", []
        self.environment = {"PATH": f"{_PYTHON}/bin:/usr/bin:/bin", "LANG": "C.UTF-8"}
        self._mounts = {sys.base_prefix: sys.base_prefix}
        self._mounts[_ALL_PACKAGES] = sysconfig.get_path("purelib")
        self.path("/tmp").mkdir(parents=True)
        for directory in map(Path, _SYSTEM):
            if directory.is_symlink():
                self.path(directory).symlink_to(directory.readlink())
            elif directory.exists():
                self._mounts[str(directory)] = str(directory)
        self._add_python()
        for keyword, rest in dockerfile():
            self._follow(keyword, rest)

    def path(self, inside):
        return self.root / os.path.relpath(Path(self.workdir, inside), "/")

    def command(self, arguments, environment=None, volumes=None, user=None):
        """A command line that runs `arguments` in the image. Its mounts end with it."""
        steps = [["mount", "-t", "tmpfs", "tmpfs", self.path("/tmp")]]
        for target, source in [*sorted(self._mounts.items()), *(volumes or {}).items()]:
            steps.append(["mkdir", "-p", self.path(target)])
            steps.append(["mount", "--rbind", source, self.path(target)])
        variables = [f"{k}={v}" for k, v in (self.environment | (environment or {})).items()]
        user = user or self.user
        as_user = [f"--userspec={user}", f"--groups={user.split(':')[1]}"]
        steps.append(
            [
                *("exec", need_program("chroot"), *as_user, self.root),
                *("/usr/bin/env", "-i", "-C", self.workdir, *variables, *arguments),
            ]
        )
        script = " && ".join(shlex.join(map(str, step)) for step in steps)
        return ["unshare", "--mount", "sh", "-c", script]

    def _add_python(self):
        python = Path(sys.executable).resolve()
        self.path(f"{_PYTHON}/bin").mkdir(parents=True)
        self.path(f"{_PYTHON}/bin/python").symlink_to(python)
        self.path(f"{_PYTHON}/pyvenv.cfg").write_text(
            f"home = {python.parent}\ninclude-system-site-packages = false\n"
        )
        packages = self.path(sysconfig.get_path("purelib", "venv", {"base": _PYTHON}))
        packages.mkdir(parents=True)
        project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
        names = {
            file.parts[0]
            for package in _dependencies(project["dependencies"]).values()
            for file in package.files
        }
        for name in names - {"..", "__pycache__"}:
            (packages / name).symlink_to(f"{_ALL_PACKAGES}/{name}")

    def _follow(self, keyword, rest):
        match keyword:
            case "WORKDIR":
                self.workdir = rest
                self.path(rest).mkdir(exist_ok=True)
            case "COPY":
                *sources, target = rest.split()
                for source in (ROOT / name for name in sources):
                    if source.is_dir():
                        built = shutil.ignore_patterns("__pycache__", "*.so")
                        shutil.copytree(source, self.path(target), ignore=built)
                    else:
                        shutil.copy(source, self.path(target))
            case "RUN":
                subprocess.run(self.command(["sh", "-c", rest], _PIP_WITHOUT_NETWORK), check=True)
            case "ENV":
                self.environment |= dict(pair.split("=", 1) for pair in shlex.split(rest))
            case "USER":
                self.user = rest
            case "ENTRYPOINT":
                self.entrypoint = json.loads(rest)
            case _:
                assert keyword in ("FROM", "CMD"), f"{keyword} is not imitated here"


class Container:
    def __init__(self, project, service, host):
        self.host = host
        self._image, self._service = project.image, service
        self._volumes = {
            each["target"]: project.volume(each) for each in service.get("volumes", [])
        }
        # The one service from another image that runs here is Prometheus, as `nobody`.
        self._user = None if "build" in service else "65534:65534"
        program = self._image.entrypoint if "build" in service else [need_program("prometheus")]
        self.process = host.start(*self._inside([*program, *service["command"]]))

    def is_healthy(self):
        assert self.process.poll() is None, self.host.log()
        form, *check = self._service["healthcheck"]["test"]
        assert form == "CMD"
        command = self.host.command(*self._inside(check))
        return subprocess.run(command, capture_output=True).returncode == 0

    def url(self):
        """Where the service's published port leads."""
        [port] = self._service["ports"]
        return f"http://{self.host.ip}:{port['target']}"

    def _inside(self, arguments):
        environment = self._service.get("environment")
        return self._image.command(arguments, environment, self._volumes, self._user)


class Project:
    def __init__(self, network, config):
        self.network, self.services = network, config["services"]
        self.image = Image(network.directory / "image")
        self.containers = {name: [] for name in self.services}
        self._started = 0

    def volume(self, mount):
        if mount["type"] == "bind":
            return mount["source"]
        directory = self.network.directory / "volumes" / mount["source"]
        if not directory.exists():
            directory.mkdir(parents=True)
            # As in Docker, a new volume takes after the image's directory.
            if (model := self.image.path(mount["target"])).exists():
                directory.chmod(model.stat().st_mode)
                os.chown(directory, model.stat().st_uid, model.stat().st_gid)
            else:
                directory.chmod(0o777)
        return directory

    def scale(self, name, count=None):
        """Start or stop containers of a service, and make its name stand for those that run."""
        service, running = self.services[name], self.containers[name]
        count = service.get("deploy", {}).get("replicas", 1) if count is None else count
        while len(running) < count:
            self._started += 1
            running.append(Container(self, service, self.network.host(f"{name}{self._started}")))
        while len(running) > count:
            stopped = running.pop().process
            stopped.terminate()
            assert stopped.wait(60) == 0
        self.network.set_names(
            {name: [each.host for each in group] for name, group in self.containers.items()}
        )
        return running
