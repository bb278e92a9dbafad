"""How a team shares out items, and how it stops."""

import threading
import time
import traceback

import numpy as np
import pytest

from fastfk.runtime.threads import Team, stop_if_cancelled

PATIENCE = 30  # seconds, after which a wait has failed


def on_both_threads(team, caller, worker):
    both, own = threading.Barrier(2, timeout=PATIENCE), threading.current_thread()

    def task(_):
        both.wait()
        (caller if threading.current_thread() is own else worker)()

    team.run(task, range(2))


def test_every_item_is_done_once_by_the_end_of_each_run():
    with Team(3) as team:
        for count in [*range(6)] * 20:
            done = []
            team.run(lambda item, done=done: (time.sleep(1e-4), done.append(item)), range(count))
            assert sorted(done) == list(range(count))


def test_workers_follow_the_callers_errstate():
    seen = []
    with Team(2) as team:
        for setting in ("raise", "ignore"):
            with np.errstate(over=setting):
                on_both_threads(team, stop_if_cancelled, lambda: seen.append(np.geterr()["over"]))
    assert seen == ["raise", "ignore"]


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
@pytest.mark.parametrize("failing", ["caller", "worker"])
def test_a_failure_stops_the_other_task_and_leaves_the_team_fit_for_use(failing, error):
    outcomes = []

    def fail():
        raise error

    def go_on():
        deadline = time.monotonic() + PATIENCE
        try:
            while time.monotonic() < deadline:
                stop_if_cancelled()
                time.sleep(1e-3)
        except Exception:
            outcomes.append("stopped")
            raise

    with Team(2) as team:
        with pytest.raises(error) as caught:
            on_both_threads(team, **{"caller": go_on, "worker": go_on, failing: fail})
        assert outcomes == ["stopped"]
        assert traceback.extract_tb(caught.tb)[-1].name == "fail"
        stop_if_cancelled()
        on_both_threads(team, stop_if_cancelled, stop_if_cancelled)


def test_no_item_starts_after_a_failure():
    started = []
    with Team(2) as team, pytest.raises(ZeroDivisionError):
        team.run(lambda item: (started.append(item), 1 / 0), range(100))
    assert set(started) <= {0, 1}


def test_a_run_does_not_wait_for_a_worker_that_is_busy_elsewhere():
    done, finished = [], threading.Event()
    with Team(2) as team:
        on_both_threads(
            team,
            caller=lambda: (team.run(done.append, range(5)), finished.set()),
            worker=lambda: done.append(finished.wait(PATIENCE)),
        )
    assert done == [0, 1, 2, 3, 4, True]
