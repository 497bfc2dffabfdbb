import re

import pytest
from support import ROOT

LAYERS = ["channel", "surface", "rate", "networks", "solvers", "files", "experiments", "cli"]


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_imports_point_down(layer):
    later = "|".join(LAYERS[LAYERS.index(layer) + 1 :])
    sources = list((ROOT / "starris_torch" / layer).rglob("*.py"))
    assert sources
    assert [
        p.name for p in sources if re.search(rf"from starris_torch\.({later})\b", p.read_text())
    ] == []
