from tools import fuzz_readers


def test_a_damaged_file_gives_rows_or_our_own_error():
    assert fuzz_readers.failures(0, 500) == []
