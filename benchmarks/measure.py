"""Clocks, memory gauges and tables."""

import contextlib
import time

import torch


@contextlib.contextmanager
def threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def seconds(*jobs, repeats=3):
    """The best time of each job. They take turns, so that a busy moment hits all alike."""
    best = [float("inf")] * len(jobs)
    for _ in range(repeats):
        for i, job in enumerate(jobs):
            start = time.perf_counter()
            job()
            if torch.cuda.is_available():
                torch.cuda.synchronize()
            best[i] = min(best[i], time.perf_counter() - start)
    return best


def step_seconds(*solvers, steps=10, repeats=3):
    """The time of one step of each `solver(count)`, with the setup subtracted."""
    times = seconds(*(lambda s=s, n=n: s(n) for s in solvers for n in (1, 1 + steps)), repeats=repeats)
    return [(long - short) / steps for short, long in zip(times[::2], times[1::2], strict=True)]


def peak_bytes(job, device):
    """The most memory that the tensors of a job hold at once."""
    if device == "cuda":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        job()
        return torch.cuda.max_memory_allocated() - before
    with torch.profiler.profile(
        activities=[torch.profiler.ProfilerActivity.CPU], profile_memory=True
    ) as profile:
        job()
    events = [event for event in profile.profiler.kineto_results.events() if event.name() == "[memory]"]
    changes = [event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())]
    return int(torch.tensor(changes).cumsum(0).max())


def table(header, rows):
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
