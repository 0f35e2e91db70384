import multiprocessing
import os
import runpy
import socket
import sys

import dask
import pytest

from tests.training.toy_studies import Fragile, outcomes, tiny_study


def test_processes_give_the_same_results_and_survive_a_crash(tmp_path, register, unbroken, quick_spawn):
    environment = dict(os.environ)
    env = register("Crashing-v0", Fragile, kwargs={"marker": str(tmp_path / "killed")})
    stored = tiny_study(env, seeds=2).run(tmp_path / "out", jobs=2, progress=False)
    assert stored.failures == {"Crashing-v0 ppo shielded seed 1": "its process died with exit code -9"}
    expected = outcomes(unbroken[1])
    del expected["ppo-shielded-seed1"]
    assert outcomes(stored) == expected
    assert dict(os.environ) == environment


def dask_worker(scheduler, folder):
    """The command `dask worker`, run in `folder`."""
    os.chdir(folder)
    sys.argv[1:] = [scheduler, "--host", "127.0.0.1", "--nthreads", "1", "--no-nanny", "--no-dashboard"]
    sys.argv += ["--dashboard-address", "127.0.0.1:0"]
    runpy.run_module("distributed.cli.dask_worker", run_name="__main__")


@pytest.fixture
def cluster(tmp_path):
    """A real scheduler and two worker processes on the loopback interface, each in a folder of its own."""
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "protocol": "tcp://", "scheduler_port": 0}
    with LocalCluster(
        n_workers=0, dashboard_address="127.0.0.1:0", scheduler_kwargs={"dashboard": False}, **options
    ) as local:
        context, workers = multiprocessing.get_context("forkserver"), []
        try:
            for name in ("first", "second"):
                (tmp_path / name).mkdir()
                worker = context.Process(target=dask_worker, args=(local.scheduler_address, tmp_path / name))
                worker.start()
                workers.append(worker)
            with Client(local, set_as_default=False) as client:
                client.wait_for_workers(2, timeout=120)
            yield local.scheduler_address, workers
        finally:
            for worker in workers:
                worker.kill()
                worker.join()


def test_a_cluster_gives_the_same_results_though_a_worker_is_killed(tmp_path, register, unbroken, cluster):
    address, workers = cluster
    env = register("Crashing-v0", Fragile, kwargs={"marker": str(tmp_path / "killed")})
    stored = tiny_study(env, seeds=2).run(tmp_path / "out", scheduler=address, progress=False)
    assert {worker.exitcode for worker in workers} == {None, -9}
    assert not stored.failures
    assert outcomes(stored) == outcomes(unbroken[1])
    left = [*tmp_path.glob("first/*"), *tmp_path.glob("second/*")]
    assert {path.name for path in left} <= {"dask-worker-space"}  # an old Dask's own


def test_a_scheduler_that_does_not_answer_is_named(tmp_path):
    with socket.socket() as closed, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(ConnectionError, match=f"no Dask scheduler answers at {address}"):
            tiny_study().run(tmp_path, scheduler=address, progress=False)


def test_jobs_and_a_scheduler_exclude_each_other(tmp_path):
    with pytest.raises(ValueError, match="not both"):
        tiny_study().run(tmp_path, jobs=2, scheduler="tcp://127.0.0.1:0")
