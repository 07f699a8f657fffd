"""Time our code beside a peer in the same run, after checking that both give the same answer."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numba
from threadpoolctl import threadpool_limits


@dataclass(frozen=True)
class Pair:
    """One job done twice.

    `check(ours, peers)` raises if the two results disagree. A slow peer does only the part
    `peer_share` of the job, and its time is scaled up. `on_two_cores` is our side again, for code
    that needs an argument to use a second core.
    """

    work: str
    peer_name: str
    ours: Callable[[], Any]
    peer: Callable[[], Any]
    check: Callable[[Any, Any], None]
    peer_share: float = 1.0
    on_two_cores: Callable[[], Any] | None = None


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Limit BLAS and the solver to `count` threads."""
    before = numba.get_num_threads()
    numba.set_num_threads(min(count, numba.config.NUMBA_NUM_THREADS))
    try:
        with threadpool_limits(count):
            yield
    finally:
        numba.set_num_threads(before)


def best_time(function: Callable[[], Any], seconds: float = 0.5) -> float:
    """The shortest of as many runs as fit into `seconds`, and at least one."""
    times: list[float] = []
    while sum(times) < seconds:
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def duration(seconds: float) -> str:
    if seconds >= 100:  # three digits would turn to an exponent at 1000
        return f"{seconds:.0f} s"
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"


def table_row(*cells: object) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def table_header(*titles: str) -> str:
    return f"\n{table_row(*titles)}\n{'|---' * len(titles)}|"


HEADER = table_header("Work", "Peer", "Ours", "Peer's", "Ratio", "Two cores")


def measure(pair: Pair) -> str:
    """A row of the table under `HEADER`. The check comes first, so compilation is not timed."""
    with threads(1):
        pair.check(pair.ours(), pair.peer())
        # Taking turns lets a busy spell of the machine hit both sides alike.
        rounds = [(best_time(pair.ours), best_time(pair.peer)) for _ in range(3)]
    ours, peer = (min(side) for side in zip(*rounds, strict=True))
    peer /= pair.peer_share
    with threads(2):
        threaded = min(best_time(pair.on_two_cores or pair.ours) for _ in range(3))
    ratio = f"{peer / ours:.1f}×" if peer < 20 * ours else f"{peer / ours:.0f}×"
    name = pair.peer_name + (
        f" (timed on {100 * pair.peer_share:.2g}%)" if pair.peer_share < 1 else ""
    )
    gain = f"{ours / threaded:.1f}×"
    return table_row(pair.work, name, duration(ours), duration(peer), ratio, gain)
