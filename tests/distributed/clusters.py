"""Clusters of worker processes on the loopback, and ways to harm them."""

import logging
import os
import signal
import time
from contextlib import contextmanager

from distributed import Client, LocalCluster


@contextmanager
def running(*folders):
    """A client of a cluster that has a worker in each folder. A worker that dies is started again in its folder."""
    with LocalCluster(
        n_workers=0,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        silence_logs=logging.CRITICAL,
    ) as cluster:
        spec = cluster.new_spec
        for name, folder in enumerate(folders):
            cluster.worker_spec[name] = spec | {"options": spec["options"] | {"local_directory": str(folder)}}
        cluster.scale(len(folders))
        with Client(cluster, set_as_default=False) as client:
            client.wait_for_workers(len(folders), timeout=120)
            yield client


def process_of(client, address):
    return client.run(os.getpid, workers=[address])[address]


def wait_for_successor(client, address, count):
    for _ in range(2400):
        if address not in (workers := client.nthreads()) and len(workers) == count:
            return
        time.sleep(0.05)
    raise AssertionError(f"{address} was not replaced")


@contextmanager
def frozen(client, address):
    os.kill(process := process_of(client, address), signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(process, signal.SIGCONT)
