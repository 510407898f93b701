"""Eight jiq dispatchers against smg's routers and against HAProxy, on the same chats."""

import os
from functools import partial

from benchmarks.report import QUICK, millis, picture, publish, table
from benchmarks.support import peers, smg
from benchmarks.support.compiled import compiled_environment
from benchmarks.support.contests import Contender, dispatchers, in_rounds, label, several, synthetic
from benchmarks.support.fleets_plot import Bar, Panel, draw
from jiq_common.workload.prompts.chats import parse_chats

SERVERS, THINK = 8, 2
FLEET, RATE, LIGHT_RATE = (2, 20, 10) if QUICK else (8, 100, 50)
# The warm-up is as long as a conversation, so that the caches hold the earlier turns.
WARMUP, SECONDS = (2, 4) if QUICK else (12, 20)
# Only the first and the last token are timed, and the events between them cost processor time.
EMULATED = partial(synthetic, SERVERS, "--api", "openai", "--stream-interval", "250ms")
# Made-up sessions are numbered in order, which a plain hash would deal out in turn.
BY_SESSION = {"balance": "hash req.hdr(x-session),sha1,hex", "streams": True}


def chats(rate):
    return parse_chats(f"rate={rate},think={THINK}")


def routers(count, urls):
    return smg.routers(count, urls, "--policy", "cache_aware")


def contender(name, how, balancers):
    return Contender(name, how, EMULATED, balancers, chats(RATE))


MESH = contender(f"{FLEET} smg", "cache-aware, mesh", partial(routers, FLEET))
LONE = contender("1 smg", "cache-aware", partial(routers, 1))
HASHING = contender(
    f"{FLEET} HAProxy", "hashing a session id", partial(several, FLEET, peers.haproxy, **BY_SESSION)
)
OURS = contender(
    f"{FLEET} jiq", "no sidecars", partial(dispatchers, FLEET, api="openai", no_sidecars=True)
)
LIGHT_MESH, LIGHT_OURS = (each._replace(workload=chats(LIGHT_RATE)) for each in (MESH, OURS))
# A mesh takes about a core even when it is idle, so nothing runs beside it.
ROUNDS = [[MESH], [OURS], [HASHING, LONE], [LIGHT_MESH], [LIGHT_OURS]]
KINDS = {MESH: "peer", HASHING: "peer", OURS: "ours", LONE: "single"}


def main():
    os.environ.update(compiled_environment())
    results, busy = in_rounds(ROUNDS, WARMUP, SECONDS)
    seen = {each: result.summary for each, result in results.items()}
    times = {each: (summary.first_token_mean, summary.mean) for each, summary in seen.items()}
    gain = {each: seen[each].mean / seen[OURS].mean for each in KINDS}
    rows = [
        [
            label(each, results[each]),
            *map(millis, (seen[each].first_token_mean, seen[each].first_token_p99)),
            millis(seen[each].mean),
            f"{gain[each]:.2f}",
            f"{seen[each].cached_share:.0%}",
        ]
        for each in KINDS
    ]
    draw(
        picture("inference.png"),
        title=f"Chats take {gain[MESH]:.1f}× as long behind smg as behind jiq, "
        f"and {gain[HASHING]:.2f}× with session hashing",
        subtitle=f"The same {seen[OURS].requests:,} live requests go to {SERVERS} emulated "
        "inference servers (no GPU). Each request meets a random balancer.",
        bars=[Bar(each.name, each.how, times[each], kind) for each, kind in KINDS.items()],
        panels=(Panel("Mean time to the first token"), Panel("Mean time to the last token")),
    )
    publish(
        "inference_fleets",
        f"""## Chats against smg and HAProxy

{SERVERS} emulated inference servers, with no GPU, get the same {seen[OURS].requests:,} requests \
(`--chats rate={RATE},think={THINK}`) in {SECONDS} s, after {WARMUP} s of warm-up. Each request \
meets a random balancer. smg {smg.VERSION}, the successor of SGLang's router, has its default \
thresholds, and every pair of its routers is linked. HAProxy needs clients that send a session \
id, while the others read the prompt. *Cached* is the share of prompt tokens that the servers \
did not have to read again.

{table(["Balancers", "First token, mean", "p99", "Last token, mean", "÷ jiq", "Cached"], rows)}

The gain depends on the load. At {LIGHT_RATE} requests a second, the last token takes \
{seen[LIGHT_MESH].mean / seen[LIGHT_OURS].mean:.2f} times as long behind the {FLEET} smg routers \
as behind jiq. The machine was {busy[MESH]:.0%} busy under those routers and {busy[OURS]:.0%} \
under jiq at the full rate, and the nearer it is to full, the more it slows them.

![Times to the first and the last token through smg, HAProxy and jiq](img/inference.png)
""",
    )


if __name__ == "__main__":
    main()
