import pytest

from rdsbr import Graph, InputError


@pytest.mark.parametrize("names", [2, ["a", []], ["a", "a"], ["a", "b", "b"]])
def test_a_graph_needs_one_name_for_each_site(names):
    with pytest.raises(InputError, match="give 2 different names"):
        Graph([[0, 1], [1, 0]], names=names)
