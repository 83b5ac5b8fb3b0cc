"""The code in the README, the docs and the examples runs, and the docs list what there is."""

import dataclasses
import re
import runpy

import matplotlib.pyplot as plt
import pytest
from helpers import ROOT

import casppd
from casppd import control, cyipopt
from casppd.solver.state.settings import Settings
from casppd.solver.state.status import Status


def code_blocks(path):
    return re.findall(r"```python\n(.*?)```", path.read_text(), re.DOTALL)


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize(
    "page", [p for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if code_blocks(p)], ids=lambda p: p.name
)
@pytest.mark.machine_code
def test_code_in_page(page):
    """The blocks of a page are one script, whose assertions state what its text claims."""
    exec("\n".join(code_blocks(page)), {"__name__": "__main__"})


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg")
@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda p: p.name)
@pytest.mark.machine_code
def test_example(script, tmp_path):
    runpy.run_path(str(script), run_name="__main__")
    assert (tmp_path / f"{script.stem}.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("options.md", [field.name for field in dataclasses.fields(Settings)]),
        ("troubleshooting.md", [status.value for status in Status]),
        (
            "reference.md",
            [
                *casppd.__all__,
                *control.__all__,
                *cyipopt.__all__,
                *(name for name in dir(control.Problem) if name[0] != "_"),
            ],
        ),
    ],
)
def test_page_lists_every_name(page, names):
    text = (ROOT / "docs" / page).read_text()
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []
