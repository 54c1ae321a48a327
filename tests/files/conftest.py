import pytest

from lshstore.files import reader, source
from tests.files.tables import read


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Saves text or bytes under a name, and reads it."""
    monkeypatch.chdir(tmp_path)

    def load(name, content, **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read(name, **options)

    return load


@pytest.fixture
def small_pieces(monkeypatch):
    """Makes a small file take many chunks and batches."""
    monkeypatch.setattr(source, "CHUNK", 61)
    monkeypatch.setattr(reader, "BATCH_ROWS", 7)
