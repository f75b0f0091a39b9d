import ast

import pytest

from tests.sabotage import BREAKS, ROOT, broken


@pytest.mark.parametrize("name", BREAKS)
def test_each_break_still_fits_the_source(name):
    ast.parse(broken(BREAKS[name]))
    assert [each for each in BREAKS[name]["tests"] if not (ROOT / "tests" / each.partition("::")[0]).exists()] == []
