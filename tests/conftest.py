"""What all tests share: an environment that stays on this machine, and one real cluster."""

import os

import pytest

os.environ.update(
    AWS_ACCESS_KEY_ID="testing",
    AWS_SECRET_ACCESS_KEY="testing",
    AWS_DEFAULT_REGION="us-east-1",
    AWS_EC2_METADATA_DISABLED="true",
    AWS_CONFIG_FILE=os.devnull,
    AWS_SHARED_CREDENTIALS_FILE=os.devnull,
    MPLBACKEND="Agg",
    NO_PROXY="127.0.0.1,localhost",
    no_proxy="127.0.0.1,localhost",
)
for name in ("AWS_PROFILE", "AWS_SESSION_TOKEN", "AWS_ENDPOINT_URL", "DASK_SCHEDULER_ADDRESS"):
    os.environ.pop(name, None)


@pytest.fixture(scope="session")
def client():
    """Two worker processes, to pass as `cluster=`. It is not Dask's current client."""
    from citysweep.cluster.connecting import connected

    with connected(workers=2) as shared:
        yield shared
