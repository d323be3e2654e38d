import threading
import time

import pytest
from threadpoolctl import threadpool_info

import bayesgp as bg
from bayesgp.runtime import memory
from bayesgp.runtime.threads import limit_threads, map_threads, thread_count
from bayesgp.runtime.turns import in_turns, out_of_turn


@pytest.mark.parametrize(
    ("line", "files"),
    [
        ("0::/job/step", {"job/memory.max": "1000", "job/step/memory.max": "max"}),
        ("4:memory:/job", {"memory/job/memory.limit_in_bytes": "1000"}),
    ],
)
def test_the_limit_of_a_container_or_its_parent_is_found(tmp_path, line, files):
    (tmp_path / "membership").write_text(line)
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content)
    assert memory._cgroup_limits(tmp_path / "membership", tmp_path) == [1000]


def test_work_past_the_container_limit_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "_cgroup_limits", lambda: [2**20])
    with pytest.raises(bg.InputError, match=r"Work needs about 64 MiB .* Try less"):
        memory.require_memory(2**26, "Work", "Try less.")


def test_threads_share_one_budget_with_blas():
    meeting = threading.Barrier(2, timeout=60)

    def budget(_):
        meeting.wait()
        blas = {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}
        return thread_count(), blas

    with limit_threads(2):
        assert map_threads(budget, [0, 1]) == [(1, {1}), (1, {1})]
        assert thread_count() == 2


def test_work_on_threads_can_start_threads_of_its_own():
    meeting = threading.Barrier(4, timeout=60)
    with limit_threads(4):
        places = map_threads(lambda _: map_threads(lambda _: meeting.wait(), [0, 1]), [0, 1])
    assert sorted(places[0] + places[1]) == [0, 1, 2, 3]


def test_an_error_on_one_thread_waits_for_the_others():
    meeting, finished = threading.Barrier(2, timeout=60), []

    def work(item):
        meeting.wait()
        time.sleep(0.05 * item)
        finished.append(1 / item)

    with limit_threads(2), pytest.raises(ZeroDivisionError):
        map_threads(work, [0, 1])
    assert finished == [1]


def test_one_thread_starts_no_other():
    with limit_threads(1):
        assert set(map_threads(lambda _: threading.get_ident(), range(4))) == {
            threading.get_ident()
        }


def test_threads_that_take_turns_overlap_only_out_of_turn():
    meeting, inside = threading.Barrier(2, timeout=60), []

    def work(item):
        with out_of_turn():
            meeting.wait()
        inside.append(item)
        time.sleep(0.05)
        return [inside.pop(), *inside]

    with limit_threads(2):
        assert map_threads(in_turns(work), [0, 1]) == [[0], [1]]
