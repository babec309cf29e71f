import re
import sys
from pathlib import Path

import oracles
import pytest

import relyap

ROWS = [line.split("|") for line in (oracles.ROOT / "docs/paper-map.md").read_text().splitlines()]


@pytest.fixture(autouse=True)
def _runs_the_code_that_the_map_names(request):
    """Fail a test that the map cites, if it calls into none of the files of its row."""
    name, called = f"`{request.node.originalname}`", set()
    cited = [row[2] for row in ROWS if len(row) > 3 and name in row[3]]
    files = {Path(relyap.__file__).parent / f for f in re.findall(r"`(.*?)`", "".join(cited))}
    sys.setprofile(lambda frame, *_: called.add(frame.f_code.co_filename))
    yield
    sys.setprofile(None)
    assert not cited or files & set(map(Path, called))
