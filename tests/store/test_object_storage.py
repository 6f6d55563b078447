import uuid

import pytest
import s3fs
import xarray as xr
from moto.server import ThreadedMotoServer

from citysweep.model.errors import InputError
from citysweep.store.errors import Cancelled
from citysweep.store.lock import cancel
from citysweep.store.store import Store, holding
from citysweep.store.summary import summarise

SECRET = "dummy-secret-for-tests"


@pytest.fixture(scope="module")
def server():
    running = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    running.start()
    yield f"http://127.0.0.1:{running.get_host_and_port()[1]}"
    running.stop()


@pytest.fixture
def s3(server, monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT_URL", server)
    monkeypatch.setenv("AWS_ENDPOINT_URL_S3", server)
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", SECRET)
    return s3fs.S3FileSystem(
        endpoint_url=server, skip_instance_cache=True, use_listings_cache=False
    )


@pytest.fixture
def bucket(s3):
    name = f"b{uuid.uuid4().hex}"
    s3.mkdir(name)
    return f"s3://{name}"


def test_a_sweep_is_stored_repaired_and_extended(sweep, s3, bucket, server, plain_open):
    url, spec = f"{bucket}/runs/a.zarr", {"model": "town", "outputs": ["welfare"]}
    cube = sweep(axes={"tax": [0, 2]}, store=url, **spec)
    xr.testing.assert_identical(cube, sweep(axes={"tax": [0, 2]}, **spec))
    s3.pipe(f"{url}/welfare/0", b"rot")
    assert summarise(Store(url)).damaged == ["welfare/0"]
    sweep(axes={"tax": [0, 1, 2]}, store=url, **spec)
    plain = plain_open(url, storage_options={"endpoint_url": server})
    assert plain.welfare.round(6).values.tolist() == [0, -1, -2]
    assert not s3.exists(f"{url}/_citysweep/next")
    assert not any(SECRET.encode() in content for content in s3.cat(s3.find(url)).values())


def test_the_lock_and_cancel_work(sweep, bucket, wait_until):
    url = f"{bucket}/a.zarr"
    sweep("product", {"a": [1]}, url, outputs=["y"])
    assert Store(url).folder.put_new("x", b"1") and not Store(url).folder.put_new("x", b"2")
    with pytest.raises(Cancelled), holding(Store(url)) as run:
        with pytest.raises(InputError, match="in use by process"):
            sweep("product", {"a": [1]}, url, outputs=["y"])
        assert cancel(Store(url).folder)
        wait_until(run.check)
    assert not cancel(Store(url).folder)


def test_a_creation_that_was_killed_is_begun_again(sweep, s3, bucket):
    s3.pipe({f"{bucket}/a/_citysweep/creating": b"{}", f"{bucket}/a/old/0": b"half"})
    assert sweep("product", {"a": [1]}, f"{bucket}/a", outputs=["y"]).y == 2
    assert not s3.exists(f"{bucket}/a/old")


def test_other_objects_a_missing_bucket_and_credentials_are_refused(sweep, s3, bucket):
    s3.pipe(f"{bucket}/papers/thesis.tex", b"mine")
    for url, message in [
        (f"{bucket}/papers", "not a citysweep store"),
        (f"{bucket}/papers/thesis.tex", "not a citysweep store"),
        (f"{bucket}-missing/a.zarr", "bucket does not exist"),
        (bucket.replace("//", f"//key:{SECRET}@"), "must not hold credentials"),
        (f"ftp://ann:{SECRET}@127.0.0.1/a.zarr", "not ftp://"),
    ]:
        with pytest.raises(InputError, match=message) as refused:
            sweep("product", {"a": [1]}, url)
        assert SECRET not in str(refused.value)
    assert len(s3.find(bucket)) == 1
