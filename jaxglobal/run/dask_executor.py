"""What a Dask executor needs beyond the interface of `concurrent.futures`."""

import asyncio
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any


def matches(workers: Any) -> bool:
    return hasattr(getattr(workers, "_client", None), "nthreads")


def size(executor: Any) -> int:
    """How many trials it should have now."""
    threads = sum(executor._client.nthreads().values())
    # An adaptive cluster grows only while a task waits. And an empty one must be given a first.
    adaptive = getattr(executor._client.cluster, "_adaptive", None)
    return max(threads + bool(getattr(adaptive, "periodic_callback", None)), 1)


def submit(executor: Any, task: Callable[[Any], Any], row: Any) -> Future:
    """Like `executor.submit`, which fails if a worker leaves while its result is being fetched."""

    async def outcome() -> Any:
        future = executor._client.submit(task, row, **executor._kwargs)
        try:
            return await future
        finally:
            future.release()

    return asyncio.run_coroutine_threadsafe(outcome(), executor._client.loop.asyncio_loop)
