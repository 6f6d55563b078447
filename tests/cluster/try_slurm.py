"""Try the SLURM recipe of docs/clusters.md on a one-node SLURM of its own, on loopback.

    apt-get install slurm-wlm munge
    python tests/cluster/try_slurm.py

Run it as root. Nothing under /etc is touched, and the daemons end with the script.
"""

import ipaddress
import os
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import psutil
from dask_jobqueue import SLURMCluster

import citysweep

CONFIGURATION = """
ClusterName=trial
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=4096 State=UNKNOWN
PartitionName=normal Nodes=ALL Default=YES State=UP
"""


def output_of(*command):
    return subprocess.run(command, capture_output=True, text=True, check=False).stdout.split()


def wait_until(condition, what):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline, f"waited in vain for {what}"
        time.sleep(0.2)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@contextmanager
def daemon(folder, *command):
    with (folder / f"{command[0]}.log").open("w") as log:
        process = subprocess.Popen(command, stdout=log, stderr=log)
    try:
        yield
    finally:
        process.terminate()
        process.wait(30)


@contextmanager
def one_node_slurm(folder):
    host = socket.gethostname()
    if not ipaddress.ip_address(socket.gethostbyname(host)).is_loopback:
        sys.exit(f"SLURM would listen on the address of {host}, which is not loopback")
    ports = free_port(), free_port()
    settings = CONFIGURATION.format(host=host.partition(".")[0], folder=folder, ports=ports)
    (folder / "slurm.conf").write_text(settings)
    os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
    folder.chmod(0o755)
    (folder / "munge.key-file").touch(0o600)
    (folder / "munge.key-file").write_bytes(os.urandom(128))
    files = [f"--{n}={folder}/munge.{n}" for n in ("key-file", "socket", "pid-file", "seed-file")]
    with ExitStack() as daemons:
        daemons.enter_context(daemon(folder, "munged", "--foreground", *files))
        wait_until((folder / "munge.socket").exists, "munge")
        daemons.enter_context(daemon(folder, "slurmctld", "-D"))
        daemons.enter_context(daemon(folder, "slurmd", "-D"))
        wait_until(lambda: output_of("sinfo", "-ho", "%T") == ["idle"], "the node")
        for process in psutil.Process().children(recursive=True):
            for found in process.net_connections():
                assert ipaddress.ip_address(found.laddr.ip).is_loopback, (process, found)
        yield
        wait_until(lambda: not output_of("squeue", "-h"), "the jobs to end")


def model(x: float = 0.0):
    time.sleep(0.25)
    return {"square": x * x, "job": int(os.environ["SLURM_JOB_ID"])}


def preempt_a_job(cluster, cancelled):
    wait_until(lambda: len(cluster.scheduler.workers) == 2, "two workers")
    time.sleep(5)
    cancelled.append(output_of("squeue", "-h", "-t", "running", "-o", "%i")[0])
    subprocess.run(["scancel", cancelled[0]], check=True)


def main(folder):
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    recipe = {
        "queue": "normal",
        "cores": 1,
        "processes": 1,
        "memory": "1GB",
        "walltime": "00:10:00",
    }
    cancelled, x = [], np.arange(300.0)
    with (
        one_node_slurm(folder),
        SLURMCluster(
            **recipe,
            log_directory=str(folder),
            scheduler_options=loopback,
            worker_extra_args=["--host=127.0.0.1", "--dashboard-address=127.0.0.1:0"],
        ) as cluster,
    ):
        cluster.adapt(maximum_jobs=2)
        threading.Thread(target=preempt_a_job, args=(cluster, cancelled), daemon=True).start()
        cube = citysweep.sweep(model, {"x": x}, cluster=cluster, store=folder / "trial.zarr")
    jobs, points = np.unique(cube.job.values.astype(int), return_counts=True)
    print(*output_of("sinfo", "--version"))
    print("points by job:", dict(zip(jobs.tolist(), points.tolist(), strict=True)))
    print("cancelled on the way:", *cancelled)
    assert (cube.status == 1).all()
    assert (cube.square == x * x).all()
    assert cancelled
    assert len(jobs) >= 2


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
