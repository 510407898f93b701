"""Running the jiq command inside the test's own process."""

import contextlib
import io
import json
from dataclasses import dataclass

from jiq_cli.main import run


@dataclass
class Outcome:
    status: int
    stdout: str
    stderr: str


def jiq(*arguments):
    stdout, stderr = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(stdout), contextlib.redirect_stderr(stderr):
        status = run([str(argument) for argument in arguments])
    return Outcome(status, stdout.getvalue(), stderr.getvalue())


def jiq_json(*arguments):
    outcome = jiq(*arguments, "--json")
    assert outcome.status == 0, outcome.stderr
    return json.loads(outcome.stdout)


def complaint(*arguments):
    """The one line with which the command refuses these arguments."""
    outcome = jiq(*arguments)
    assert (outcome.status, outcome.stdout) == (2, ""), outcome
    assert outcome.stderr.count("\n") == 1, outcome.stderr
    return outcome.stderr.strip()
