"""What import-linter's contracts in pyproject.toml cannot say."""

from graphlib import TopologicalSorter

import grimp


def test_no_module_imports_itself_through_others():
    """The contract compares siblings, and so misses a circle through a package's `__init__`."""
    graph = grimp.build_graph("stream_matcher", cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    order = list(TopologicalSorter(imports).static_order())  # a `CycleError` names the circle
    assert order.index("stream_matcher.market.model") < order.index("stream_matcher.api")
