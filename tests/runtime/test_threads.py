import threading

import pytest

from necf_jax.runtime.threads import prefetch, spans


def test_prefetch_is_ordered_bounded_and_concurrent():
    started, together = [], threading.Barrier(2, timeout=60)

    def work(item):
        started.append(item)
        if item < 2:
            together.wait()
        return item * item

    results = prefetch(work, range(100), workers=2)
    assert next(results) == 0
    assert len(started) <= 3
    assert list(results) == [item * item for item in range(1, 100)]


def test_prefetch_raises_at_the_failing_items_turn():
    results = prefetch(lambda item: 6 // item, [3, 2, 0, 1], workers=4)
    assert [next(results), next(results)] == [2, 3]
    with pytest.raises(ZeroDivisionError):
        next(results)


def test_spans_are_the_fewest_nearly_equal_pieces():
    assert spans(10, 4) == [slice(0, 3), slice(3, 6), slice(6, 10)]
    assert spans(4, 4) == [slice(0, 4)]
