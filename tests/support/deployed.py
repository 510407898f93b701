"""Looking at dispatchers that run on hosts of `tests.support.namespaces`."""

import sys
from collections import Counter
from pathlib import Path

JIQ = Path(sys.executable).with_name("jiq")


def state_of(dispatcher):
    return dispatcher.get_json("http://127.0.0.1:9100/state")


def workers_of(dispatcher):
    """Those that it can use, by name."""
    return {w["name"]: w for w in state_of(dispatcher)["workers"] if w["available"]}


def total(field, dispatchers):
    """A count that each dispatcher keeps of each worker, summed. Zeros are left out."""
    counts = Counter()
    for dispatcher in dispatchers:
        counts += {worker["name"]: worker[field] for worker in state_of(dispatcher)["workers"]}
    return dict(counts)
