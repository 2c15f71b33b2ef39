import os

import psutil
import pytest

from edgenode.runtime.process_pool import CodecPool, WorkerDied
from tests.support import wait


def test_work_runs_at_low_priority_in_a_process_that_ends_when_idle():
    with CodecPool(1, idle_seconds=0.2) as codec_pool:
        pid = codec_pool.submit(os.getpid).result()
        assert pid != os.getpid()
        assert codec_pool.submit(os.nice, 0).result() == min(19, os.nice(0) + 10)
        wait.until(lambda: not psutil.pid_exists(pid), "the child ends")


def test_an_error_or_a_death_fails_only_its_own_work():
    with CodecPool(1, idle_seconds=0.2) as codec_pool:
        with pytest.raises(ValueError, match="invalid literal"):
            codec_pool.submit(int, "many").result()
        with pytest.raises(WorkerDied, match="status 3"):
            codec_pool.submit(os._exit, 3).result()
        assert codec_pool.submit(pow, 2, 10).result() == 1024
