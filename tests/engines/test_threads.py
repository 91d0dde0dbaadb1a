import pytest
from hypothesis import given
from hypothesis import strategies as st

from tps_cli.core.threads import OrderedWork, parts_of, thread_count, thread_map, use_threads


@given(st.permutations(range(7)))
def test_tasks_are_done_in_their_order_however_they_come(arrivals):
    places = [[], [], []]
    work = OrderedWork(places)
    for number in arrivals:
        work.offer(number, lambda place, number=number: place.append(number))
    assert places == [list(range(7))] * 3


def test_a_task_that_comes_to_a_busy_place_does_not_wait_and_is_not_lost():
    work = OrderedWork([done := []])

    def first(place):
        work.offer(1, lambda place: place.append("second"))
        place.append("first")

    work.offer(0, first)
    assert done == ["first", "second"]


@given(st.integers(0, 50), st.integers(0, 60))
def test_parts_cover_the_range_once(count, parts):
    assert [n for part in parts_of(count, parts) for n in range(count)[part]] == list(range(count))


@pytest.mark.parametrize(("items", "each"), [(1, 7), (2, 3), (9, 1)])
def test_nested_work_gets_the_spare_threads_and_no_more(items, each):
    with use_threads(7):
        assert list(thread_map(lambda _: thread_count(), range(items))) == [each] * items
