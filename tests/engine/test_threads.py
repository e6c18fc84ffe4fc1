import threading

import pytest

from pmqkd_jax.engine.threads import map_concurrently


def test_so_many_items_run_at_once_and_come_back_in_order():
    together, seen = threading.Barrier(3, timeout=60), set()

    def work(item):
        seen.add(threading.get_ident())
        together.wait()
        return -item

    assert map_concurrently(work, range(12), threads=3) == [-item for item in range(12)]
    assert len(seen) == 3


def test_calls_can_be_nested():
    sums = map_concurrently(lambda count: sum(map_concurrently(abs, range(count), 4)), range(20), 4)
    assert sums == [count * (count - 1) // 2 for count in range(20)]


@pytest.mark.parametrize("in_caller", [True, False])
def test_an_error_on_any_thread_reaches_the_caller(in_caller):
    caller, together = threading.get_ident(), threading.Barrier(2, timeout=60)

    def work(item):
        together.wait()
        if (threading.get_ident() == caller) == in_caller:
            raise KeyError(item)

    with pytest.raises(KeyError):
        map_concurrently(work, range(2), threads=2)
