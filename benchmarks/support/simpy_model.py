"""SQ(2) on FIFO workers as one would write it in SimPy: the peer for the simulator's speed."""

from random import Random

import simpy


def mean_response(workers, load, jobs, seed=1):
    rng = Random(seed)
    env = simpy.Environment()
    servers = [simpy.Resource(env) for _ in range(workers)]
    total = 0.0

    def job(server):
        nonlocal total
        arrived = env.now
        with server.request() as turn:
            yield turn
            yield env.timeout(rng.expovariate(1))
        total += env.now - arrived

    def source():
        for _ in range(jobs):
            yield env.timeout(rng.expovariate(load * workers))
            env.process(job(min(rng.sample(servers, 2), key=lambda s: s.count + len(s.queue))))

    env.process(source())
    env.run()
    return total / jobs
