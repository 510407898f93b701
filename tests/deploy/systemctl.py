"""A stand-in for systemctl, which carries out a unit's own lines. It is run on a test's hosts."""

import os
import select
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from string import Template


def main(verb, name):
    unit = Path(f"/etc/systemd/system/{name}.service").read_text().replace("\\\n", " ")
    lines = [line.split("=", 1) for line in unit.splitlines() if "=" in line and line[0] != "#"]
    directory = Path("/run/credentials", name)
    pid_file = directory / "pid"

    def command(key, **variables):
        return shlex.split(Template(dict(lines)[key]).substitute(variables))

    if verb == "reload":
        subprocess.run(command("ExecReload", MAINPID=pid_file.read_text()), check=True)
        return
    if verb == "restart":
        process = os.pidfd_open(int(pid_file.read_text()))
        signal.pidfd_send_signal(process, signal.SIGTERM)
        assert select.select([process], [], [], float(dict(lines)["TimeoutStopSec"]))[0]
    directory.mkdir(parents=True, exist_ok=True)
    for credential in (value for key, value in lines if key == "LoadCredential"):
        target, source = credential.split(":")
        shutil.copy(source, directory / target)
    with open(os.environ["JOURNAL"], "ab") as journal:
        started = subprocess.Popen(
            command("ExecStart", CREDENTIALS_DIRECTORY=directory),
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
