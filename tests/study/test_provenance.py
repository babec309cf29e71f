import math
import runpy
import sys
from pathlib import Path

from relyap.study import provenance


def test_a_system_without_the_resource_module_reports_no_memory(monkeypatch):
    monkeypatch.setitem(sys.modules, "resource", None)
    monkeypatch.setattr(Path, "exists", lambda _: False)
    assert math.isnan(runpy.run_path(provenance.__file__)["peak_memory_mb"]())
