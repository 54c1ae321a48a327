"""A seeded share of the power cuts and failing calls that `python -m tools.durability` makes."""

import os
import stat
from random import Random

import pytest

from lshstore.storage.system import folders, locks
from tools.durability import faults, power_cuts, strace
from tools.durability.children import in_child
from tools.durability.scenarios import SCENARIOS, SLOW

pytestmark = pytest.mark.skipif(not strace.available(), reason="it needs strace")


@pytest.mark.parametrize("scenario", [name for name in SCENARIOS if name not in SLOW])
def test_a_power_cut_keeps_every_acknowledged_write_and_no_half_of_one(tmp_path, scenario):
    tally = power_cuts.run(tmp_path, 10, 0, (scenario,))
    assert tally.outcomes and not tally.failures


@pytest.mark.parametrize("scenario", ["create", "writes", "spill", "compact", "backup", "dedup"])
def test_a_failing_call_is_a_storage_error_that_changes_nothing(tmp_path, scenario):
    tally = faults.run(tmp_path, 3, 0, (scenario,))
    assert tally.outcomes and not tally.failures


def test_dedup_names_a_full_temporary_folder(tmp_path):
    script = power_cuts.rehearsed(tmp_path / "run", "dedup", 0)
    assert in_child(faults.endure, script, strace.Fault("write", 1, "ENOSPC")) == "StorageError, and then it worked"


def test_the_tool_catches_writes_that_are_not_synced(tmp_path):
    script = power_cuts.rehearsed(tmp_path / "run", "writes", 0, sync=False)
    assert "keeping none" in in_child(power_cuts.cut, script, Random(0), 0).failures[0]


@pytest.mark.parametrize("scenario", ["create", "compact", "backup"])
def test_the_tool_catches_a_folder_that_is_not_synced(tmp_path, monkeypatch, scenario):
    def sync_files_only(descriptor):
        if not stat.S_ISDIR(os.fstat(descriptor).st_mode):
            os.fsync(descriptor)

    for module in (folders, locks):
        monkeypatch.setattr(module, "sync_descriptor", sync_files_only)
    script = power_cuts.rehearsed(tmp_path / "run", scenario, 0)
    assert "keeping none" in in_child(power_cuts.cut, script, Random(0), 0).failures[0]


@pytest.mark.parametrize("scenario", ["build", "spill"])
def test_a_failing_sync_says_truly_whether_the_change_is_made(tmp_path, scenario):
    script = power_cuts.rehearsed(tmp_path / "run", scenario, 0)
    for fault in faults.faults_of(in_child(power_cuts.record, script)):
        if fault.name in strace.SYNCS and fault.error == "EIO":
            assert in_child(faults.endure, script, fault)
