from graphlib import CycleError, TopologicalSorter

import grimp
import pytest


def test_no_files_import_one_another_in_a_cycle():
    """Imports inside functions count, and so do those for type checking: a reader has to follow them too."""
    graph = grimp.build_graph("lshstore", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert "lshstore.index" in imports["lshstore.api"]
    try:
        TopologicalSorter(imports).prepare()
    except CycleError as error:
        pytest.fail(" imports ".join(reversed(error.args[1])))
