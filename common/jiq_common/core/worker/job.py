"""A request as its worker sees it."""


class Job:
    __slots__ = (
        "size",
        "estimate",
        "token",
        "incarnation",
        "origin",
        "slot_free",
        "context",
        "arrived",
        "crowd",
        "served",
        "behind",
    )

    def __init__(self, size: float = 0.0, context: object = None) -> None:
        self.size = size  # seconds of work at speed 1; unknown (0) in front of a real app
        self.estimate = size
        self.token = 0  # the serial it bears; 0: none
        self.incarnation = 0  # of the worker that issued the token
        self.origin = ""  # the dispatcher's name
        self.slot_free = False
        self.context = context  # the driver's own
        self.arrived = 0.0
        self.crowd = 0  # jobs that it found on arrival
        self.served = 0.0  # work done so far, kept by preemptive disciplines
        self.behind: Job | None = None  # the next in a FIFO queue
