"""A stand-in for systemctl, which carries out a unit's own lines. It is run on a test's hosts."""

import os
import shlex
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from string import Template


def stop(pid, patience):
    """It is no child of ours, and not every build of Python has `os.pidfd_open`."""
    os.kill(pid, signal.SIGTERM)
    deadline = time.monotonic() + patience
    with suppress(FileNotFoundError, ProcessLookupError):
        while "State:\tZ" not in Path(f"/proc/{pid}/status").read_text():
            assert time.monotonic() < deadline, "it did not stop"
            time.sleep(0.02)


def main(verb, name):
    unit = Path(f"/etc/systemd/system/{name}.service").read_text().replace("\\\n", " ")
    lines = [line.split("=", 1) for line in unit.splitlines() if "=" in line and line[0] != "#"]
    directory = Path("/run/units", name)
    pid_file = directory / "pid"

    def command(key, **variables):
        return shlex.split(Template(dict(lines)[key]).substitute(variables))

    if verb == "reload":
        subprocess.run(command("ExecReload", MAINPID=pid_file.read_text()), check=True)
        return
    if verb == "restart":
        stop(int(pid_file.read_text()), float(dict(lines)["TimeoutStopSec"]))
    directory.mkdir(parents=True, exist_ok=True)
    # The tests' Python may lie where only root can run it, so the user is tried on the files alone.
    user = dict(lines)["User"]
    for file in (word for word in command("ExecStart") if word.startswith("/etc/")):
        subprocess.run(["test", "-r", file], user=user, group=user, extra_groups=[], check=True)
    with open(os.environ["JOURNAL"], "ab") as journal:
        started = subprocess.Popen(
            command("ExecStart"),
            env={},
            cwd="/",
            stdin=subprocess.DEVNULL,
            stdout=journal,
            stderr=journal,
        )
    pid_file.write_text(str(started.pid))


if __name__ == "__main__":
    assert sys.argv[1:-1] in (["enable", "--now"], ["reload"], ["restart"])
    main(sys.argv[1], sys.argv[-1])
