import pytest

from lshstore.storage import layout
from lshstore.storage.file import make_file
from lshstore.storage.store import acquire


@pytest.fixture
def store(tmp_path):
    """A store with no engine above it, so that any bytes can go in its databases."""
    make_file(tmp_path, layout.seal({}), layout.State())
    held = acquire(tmp_path, sync=False)
    yield held
    held.release()
