import re

import pytest
from support import ROOT

LAYERS = ["channel", "surface", "rate", "networks", "solvers", "resolver", "scoring", "files"]
LAYERS += ["solving", "experiments", "cli"]


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_imports_point_down(layer):
    later = "|".join(LAYERS[LAYERS.index(layer) + 1 :])
    package = ROOT / "starris_torch"
    sources = [*package.glob(f"{layer}/**/*.py"), *package.glob(f"{layer}.py")]
    assert sources
    # An import inside a function is deliberate, so only those of the module itself count.
    upwards = re.compile(rf"^from starris_torch(\.| import (\w+, )*)({later})\b", re.MULTILINE)
    assert [path.name for path in sources if upwards.search(path.read_text())] == []
