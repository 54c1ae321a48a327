import numba
import pytest


@pytest.fixture
def kernel_folder(tmp_path, monkeypatch):
    """An empty cache, with an empty second choice."""
    with monkeypatch.context() as patch:
        patch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
        patch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
        numba.config.reload_config()
        yield tmp_path / "cache"
    numba.config.reload_config()
