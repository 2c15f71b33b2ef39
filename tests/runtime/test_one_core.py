import os

import pytest

from edgenode.runtime.one_core import on_one_core


def test_a_thread_gets_its_cores_back_even_after_an_error():
    before = os.sched_getaffinity(0)
    with pytest.raises(LookupError), on_one_core():
        (inside,) = os.sched_getaffinity(0)
        raise LookupError
    assert inside in before and os.sched_getaffinity(0) == before
