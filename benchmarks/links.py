"""What a request costs all dispatchers together, by their number, and what they use when idle."""

import os
from statistics import linear_regression

from matplotlib.figure import Figure

from benchmarks.report import QUICK, picture, publish, table
from benchmarks.support.compiled import compiled_environment
from benchmarks.support.many_dispatchers import (
    CHAT_OPTIONS,
    RATE,
    SERVERS,
    SERVICE,
    TENANTS,
    chats,
    cluster,
    haproxies,
    jobs,
)
from benchmarks.support.simulations import simulate_all
from jiq_common.core.slots.quorum import MAX_SHARING
from jiq_common.core.structures.subsets import DEFAULT_LINKS, DEFAULT_PEERS
from jiq_common.core.timing import BEAT
from jiq_lab.reports.plots import COLOURS

LIVE = (2, 4) if QUICK else (2, 8, 32)
SIMULATED = (2, 4, 8) if QUICK else (2, 4, 8, 16, 32, 64, 128)
USUAL, MOST = LIVE[1], LIVE[-1]
WARM_UP, SECONDS, IDLE_SECONDS = (1, 2, 1) if QUICK else (3, 6, 3)
MODES = {"one-slot": "No sidecars", "sidecars": "With sidecars"}


def cost_on(live):
    return live.cost(jobs(RATE, SERVICE), WARM_UP, SECONDS)


def periodic(mode, count):
    """Messages a second that go by the clock: at most one each way on a link, and the vouching."""
    if mode != "sidecars":
        return count * (count - 1)
    to_workers = SERVERS * min(count, DEFAULT_LINKS)
    return 2 * to_workers + count * min(count - 1, 2 * DEFAULT_PEERS) + SERVERS / BEAT


def simulated_counts(mode):
    return [count for count in SIMULATED if mode == "sidecars" or count <= MAX_SHARING]


def messages():
    """For a request, by mode and number of dispatchers."""
    shape = {"workers": SERVERS, "slots": 1, "load": 0.9, "service": f"exp:{SERVICE}s", "seed": 1}
    shape |= {"delay": 0.0005, "jobs": 4000, "warmup_jobs": 1000}
    own = {"one-slot": {"no_sidecars": True}, "sidecars": {"links": DEFAULT_LINKS}}
    cases = [(mode, n) for mode in MODES for n in simulated_counts(mode)]
    results = simulate_all({(mode, n): shape | own[mode] | {"dispatchers": n} for mode, n in cases})
    return {key: each.messages_per_job + periodic(*key) / RATE for key, each in results.items()}


def draw(live, estimated, rival):
    figure = Figure((8, 4.6), facecolor="white", layout="constrained")
    axes = figure.subplots()
    for (mode, name), colour in zip(MODES.items(), COLOURS, strict=False):
        counts = simulated_counts(mode)
        line = [1e6 * estimated[mode, count] for count in counts]
        axes.plot(counts, line, "--", color=colour, label=f"{name}, estimated")
        points = [1e6 * live[mode, count] for count in LIVE]
        marker = "o" if mode == "sidecars" else "s"
        axes.plot(LIVE, points, marker, ms=8, fillstyle="none", color=colour, label=f"{name}, live")
    axes.plot(USUAL, 1e6 * rival, "D", color="#656d76", label="HAProxy, live")
    axes.set_xscale("log", base=2)
    axes.set_yscale("log")
    axes.set_xticks(SIMULATED, map(str, SIMULATED))
    ticks = [100, 200, 500, 1000, 2000, 5000, 10_000]
    axes.set_yticks(ticks, [f"{tick:,}" for tick in ticks])
    axes.minorticks_off()
    axes.set(xlabel="Balancers", ylabel="CPU of all balancers for a request, µs")
    axes.set_title(f"{RATE} requests a second on {SERVERS} servers of one slot", loc="left")
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    axes.legend(frameon=False)
    figure.savefig(picture("dispatchers.png"), dpi=140, metadata={"Software": None})


def estimates(live):
    """A straight line through the live costs gives the price of a message."""
    counts = messages()
    fits = {
        mode: linear_regression([counts[mode, n] for n in LIVE], [live[mode, n] for n in LIVE])
        for mode in MODES
    }
    return {key: fits[key[0]].intercept + fits[key[0]].slope * n for key, n in counts.items()}


def micros(seconds):
    return f"{seconds * 1e6:,.0f} µs"


def main():
    os.environ.update(compiled_environment())
    live, idle = {}, {}
    for mode in MODES:
        for count in LIVE:
            with cluster(count, mode, ["--slots=1"] * (mode != "sidecars")) as running:
                if count == MOST:
                    idle[mode] = running.idle_share(IDLE_SECONDS)
                live[mode, count] = cost_on(running)
    with haproxies(USUAL) as running:
        rival = cost_on(running)
    with cluster(USUAL, "inference", CHAT_OPTIONS) as running:
        chat = running.cost(chats(), WARM_UP, SECONDS)
    draw(live, estimates(live), rival)
    rows = [[count, *(micros(live[mode, count]) for mode in MODES)] for count in LIVE]
    rows.append(
        [f"{MOST}, idle just after their start", *(f"{n:.2f} cores" for n in idle.values())]
    )
    publish(
        "links",
        f"""## What more dispatchers cost

Dispatchers tell each other what they do, so each one makes every request dearer. The table \
gives the CPU time of all dispatchers together for one request, without their sidecars, while \
{RATE} requests a second keep {SERVERS} servers of one slot 90% busy for {SECONDS} s. At so low \
a rate a process wakes for each message, which costs far more than \
[under full load](#the-cost-of-a-request).

{table(["Dispatchers", *MODES.values()], rows)}

{USUAL} HAProxy spend {micros(rival)}. With {TENANTS} tenants at two priorities and no sidecars, \
a chat costs {USUAL} dispatchers {micros(chat)}. The largest clusters nearly fill the machine, \
and their figures can differ twofold between runs. The dashed lines multiply the simulator's \
count of messages by a price fitted to the live figures. Without sidecars, a cluster has at \
most {MAX_SHARING} dispatchers.

![The CPU time for a request against the number of dispatchers](img/dispatchers.png)
""",
    )


if __name__ == "__main__":
    main()
