from hypothesis import given
from hypothesis import strategies as st

from quantinfer.engine.jobs.chunking import Chunker


@given(
    st.lists(st.tuples(st.integers(1, 40), st.booleans()), min_size=1, max_size=8),
    st.integers(1, 50),
    st.integers(1, 9),
    st.floats(0, 5),
)
def test_every_unfinished_unit_is_handed_out_once(spans, step, workers, seconds):
    total, done = 0, []
    for length, finished in spans:
        done += [(total, total + length)] * finished
        total += length
    chunker, taken = Chunker(total, step, done, 1), []
    while chunker:
        taken.append(chunker.take(False, workers))
        assert taken[-1][0] < taken[-1][1]
        chunker.record(False, taken[-1][1] - taken[-1][0], seconds)
    assert sorted(unit for span in done + taken for unit in range(*span)) == list(range(total))


def test_a_job_of_one_step_is_shared_but_not_cut_to_crumbs():
    chunker = Chunker(1000, 1000, [], 1)
    assert [chunker.take(False, 2)[1] for _ in range(4)] == [500, 750, 875, 1000]
    assert Chunker(1000, 1000, [], 1).take(False, 1000) == (0, 125)


@given(st.integers(100, 5000), st.integers(2, 6))
def test_workers_end_within_an_eighth_of_a_step_of_each_other(total, workers):
    chunker, clocks = Chunker(total, 80, [], 1), [0] * workers
    while chunker:
        start, stop = chunker.take(False, workers)
        clocks[clocks.index(min(clocks))] += stop - start
    assert max(clocks) - min(clocks) <= 10


def test_chunks_grow_to_a_second_of_each_device():
    chunker, units_a_second = Chunker(10**9, 100, [], 1), {False: 90, True: 5000}
    sizes = {}
    for gpu in [False, True] * 5:
        start, stop = chunker.take(gpu, 2)
        sizes[gpu] = stop - start
        chunker.record(gpu, sizes[gpu], sizes[gpu] / units_a_second[gpu])
    assert sizes == {False: 100, True: 5000}


def test_no_speed_makes_a_chunk_longer_than_memory_allows():
    chunker = Chunker(10**9, 100, [], 1, most=250)
    for _ in range(5):
        start, stop = chunker.take(True, 1)
        chunker.record(True, stop - start, 1e-3)
    assert stop - start == 250


def test_chunks_shrink_when_the_cost_model_is_twice_far_too_hopeful():
    chunker, lengths = Chunker(10**6, 1000, [], seconds=1), []
    for _ in range(5):
        start, stop = chunker.take(gpu=False, workers=1)
        lengths.append(stop - start)
        chunker.record(False, stop - start, seconds=0.01 * (stop - start))
    assert lengths == [1000, 1000, 125, 125, 125]


def test_stretched_chunks_are_longer_to_the_last():
    def lengths(stretch):
        chunker, found = Chunker(10**5, 80, [], seconds=1), []
        while chunker:
            start, stop = chunker.take(gpu=False, workers=50, stretch=stretch)
            found.append(stop - start)
        return found[0], found[-2]

    assert (lengths(1), lengths(5)) == ((80, 10), (400, 50))
