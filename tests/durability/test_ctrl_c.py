import signal
import sys
import threading
from contextlib import ExitStack

import pytest

import lshstore
from tests.durability.support import Gate, filled, points
from tools.durability.children import Child, in_child
from tools.durability.model import contents


def interrupted(work, moment):
    """Run `work` with Ctrl-C at the `moment`-th place where Python looks for signals. Returns it, if it struck."""
    moments = iter(range(moment))

    def strike(frame, event, _):
        if event in ("call", "c_return") and frame.f_code.co_name != "interrupted" and next(moments, None) is None:
            raise KeyboardInterrupt

    try:
        sys.setprofile(strike)
        work()
    except KeyboardInterrupt as error:
        return error  # its traceback keeps every frame alive, as a notebook's does
    finally:
        sys.setprofile(None)
    return None if next(moments, None) is not None else KeyboardInterrupt()


def swap_two(index, number):
    with index.transaction():
        index.delete(f"a{number}")
        index.query(points(1)[0], 1)
        index.insert(points(1)[0], f"b{number}")


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_ctrl_c_at_any_moment_of_a_transaction_leaves_all_or_none_and_frees_the_locks(path):
    kept, moment = [], 0
    with filled(path, 10, tables=1, filterable=None) as index, lshstore.open(path, sync=False) as other:
        while True:
            index.insert(points(1)[0], f"a{moment}")
            kept.append(interrupted(lambda: swap_two(index, moment), moment))  # noqa: B023
            # Another handle sees only what is committed, and can write only if the locks are free.
            (left,) = [id for id in (f"a{moment}", f"b{moment}") if id in other]
            other.delete(left)
            if kept[-1] is None:
                break
            moment += 1
        assert moment > 300
        in_child(index.insert, points(1)[0])
        assert (len(index), index.check()) == (11, [])


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_ctrl_c_that_is_caught_inside_a_transaction_undoes_only_its_call(path):
    kept = []
    with filled(path, 10, tables=1, filterable=None) as index, index.transaction():
        while not kept or kept[-1]:
            number = len(kept)
            index.insert(points(1)[0], f"a{number}")
            kept.append(interrupted(lambda: swap_two(index, number), number))  # noqa: B023
            (left,) = [id for id in (f"a{number}", f"b{number}") if id in index]
            assert left in index.query(points(1)[0], 2).ids
            index.delete(left)
    with lshstore.open(path) as index:
        assert (len(index), index.check()) == (10, [])


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize(("job", "stride"), [("read", 1), ("rebuild", 509), ("compact", 53), ("backup", 17)])
def test_ctrl_c_in_a_read_or_in_upkeep_leaves_the_index_usable(path, tmp_path, job, stride):
    kept = []
    with filled(path, 10, tables=1, filterable=None) as index:
        jobs = {
            "read": lambda: (index.get(0), list(index)),
            "backup": lambda: index.backup(tmp_path / f"copy{len(kept)}"),
        }
        before = contents(index)
        while not kept or kept[-1]:
            kept.append(interrupted(jobs.get(job) or getattr(index, job), stride * len(kept)))
            index.delete(index.insert(points(1)[0]))
        kept.clear()
        closer = threading.Thread(target=index.close, daemon=True)  # it would wait for a read that never ended
        closer.start()
        closer.join(60)
        assert not closer.is_alive()
    with lshstore.open(path) as index:
        assert (contents(index), index.check()) == (before, [])


def test_ctrl_c_ends_the_wait_for_another_writer(index):
    holding, done = Gate(), Gate()

    def hold():
        with index.transaction():
            holding.open()
            done.wait()

    def wait():
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        with pytest.raises(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_REAL, 0.1)
            index.insert(points(1)[0], "interrupted")
        done.open()
        index.insert(points(1)[0], "later")

    holder = Child(hold)
    holding.wait()
    in_child(wait)
    holder.result()
    assert ("interrupted" in index, "later" in index) == (False, True)


def test_a_transaction_can_be_driven_by_an_exit_stack(index):
    with ExitStack() as stack:
        block = index.transaction()
        assert hasattr(block, "__exit__")
        stack.enter_context(block)
        index.delete(0)
        assert hasattr(block, "__exit__")
        index.delete(1)
    assert len(index) == 298
