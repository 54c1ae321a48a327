import importlib
import sys

import pytest


@pytest.mark.parametrize(
    ("module", "host", "extra"),
    [
        ("lshstore.integrations.sklearn", "sklearn", "sklearn"),
        ("lshstore.integrations.langchain", "langchain_core.documents", "langchain"),
        ("lshstore.distributed", "distributed", "dask"),
    ],
)
def test_a_missing_extra_says_what_to_install(monkeypatch, module, host, extra):
    monkeypatch.delitem(sys.modules, module, raising=False)
    monkeypatch.setitem(sys.modules, host, None)
    with pytest.raises(ImportError, match=f"`{extra}` extra.*pip install"):
        importlib.import_module(module)
