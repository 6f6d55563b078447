"""A worker of the local cluster."""

import asyncio
import logging
import sys

from distributed import Worker

from citysweep.cluster.processes import end_with_parent
from citysweep.cluster.supervising import end_solvers

LOOPBACK = "127.0.0.1"


async def _work(scheduler: str, memory_limit: int) -> None:
    async with Worker(
        scheduler,
        nthreads=1,
        memory_limit=memory_limit,
        host=LOOPBACK,
        dashboard=False,
        dashboard_address=f"{LOOPBACK}:0",
    ) as worker:
        await worker.finished()


if __name__ == "__main__":
    end_with_parent(int(sys.argv[1]), tidy_up=end_solvers)
    logging.disable()
    asyncio.run(_work(sys.argv[2], int(sys.argv[3])))
