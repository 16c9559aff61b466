"""A failure here means that dask's private API has changed. Adapt rdsbr/base/dask_internals.py."""

import asyncio
import pickle
import queue

import pytest
from distributed import Client
from distributed.protocol import to_serialize

from rdsbr.base import dask_internals as internals


@pytest.mark.parametrize("where", [{"protocol": "tcp", "host": "127.0.0.1"}, {"protocol": "inproc"}], ids=str)
def test_dask_still_has_the_private_api_that_we_use(where):
    assert internals.container_cores() >= 1 and internals.container_memory() > 0
    assert pickle.loads(internals.dumps(lambda: 7))() == 7
    received = queue.Queue()

    async def read(comm, sender):
        received.put((sender, bytes(internals.frame_content((await comm.read())[0]))))

    async def write():
        async with internals.open_stream(worker, worker.address, "me") as comm:
            await comm.write([to_serialize(b"data")])
            return await asyncio.to_thread(received.get, timeout=60)

    local = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0", "processes": False}
    with Client(n_workers=1, threads_per_worker=1, memory_limit=0, set_as_default=False, **local, **where) as client:
        worker = client.cluster.workers[0]
        threads, _, resources, _, status = client.sync(internals.worker_records, client)[worker.address]
        assert (threads, resources, status) == (1, {}, "running")

        internals.accept_streams(worker, read)
        assert asyncio.run_coroutine_threadsafe(write(), internals.event_loop(worker)).result(60) == ("me", b"data")

        hold = client.submit(internals.sleeping_task(), priority=1)
        actor = client.submit(str, "text", actor=True)  # It gets the only thread once the hold has left that.
        actor.result(60)
        assert internals.has_actor(worker, actor.key)
        assert internals.actor_handle(client, str, worker.address, actor.key).upper().result(60) == "TEXT"
        assert internals.task_state_reader([hold.key])(worker) == {hold.key: "long-running"}
