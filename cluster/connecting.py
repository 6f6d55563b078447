"""Get a Dask client."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from distributed import Client, LocalCluster

from citysweep.model.protocol import Model


@contextmanager
def connected(
    model: Model | None = None, *, workers: int | None = None, cluster: Any = None
) -> Iterator[Client]:
    if isinstance(cluster, Client):
        yield cluster
    elif cluster is not None:
        with Client(cluster, set_as_default=False) as client:
            yield client
    else:
        with (
            LocalCluster(
                n_workers=workers or 2,
                threads_per_worker=1,
                processes=False,
                dashboard_address="127.0.0.1:0",
                host="127.0.0.1",
            ) as local,
            Client(local, set_as_default=False) as client,
        ):
            yield client
