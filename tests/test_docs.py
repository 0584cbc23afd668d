"""The manual's code and the quick examples run as written."""

import inspect
import re
import runpy
from pathlib import Path

import pytest

import pypsa_timedec

ROOT = Path(__file__).parents[1]
#: A block right below this comment needs a machine that the tests do not have.
CODE = re.compile(r"(?<!<!-- not run -->\n)```python\n(.*?)```", re.DOTALL)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if CODE.search(page.read_text("utf-8"))
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.quick(2)
def test_code_in_the_manual(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    exec("\n".join(CODE.findall(page.read_text("utf-8"))), namespace)
    solved = namespace["n"].timedec.condition if "n" in namespace else namespace["condition"]
    assert solved == "optimal"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a script that must report an optimum, and return its network if it keeps one."""

    def run(script):
        monkeypatch.chdir(tmp_path)
        names = runpy.run_path(str(ROOT / script), run_name="__main__")
        assert "Time decomposition: ok, optimal" in capsys.readouterr().out
        return names.get("n")

    return run


def test_the_first_run(run):
    run("pypsa_timedec/__main__.py")


@pytest.mark.slow
def test_the_commitment_example_starts_units(run):
    n = run("examples/commitment.py")
    assert set(n.timedec.commitment.stack().round(6)) == {0, 1}
    assert n.generators_t.start_up.sum().sum() > 0
    assert n.buses_t.marginal_price.mean().min() > 0


def test_the_expansion_example_builds_each_kind(run):
    built = run("examples/expansion.py").statistics.expanded_capacity()
    assert set(built[built > 1].index.get_level_values("carrier")) == {"AC", "battery", "wind"}


@pytest.mark.slow
def test_the_line_expansion_example_lowers_reactances(run):
    n = run("examples/line_expansion.py")
    grown, before = n.lines.s_nom_opt / n.lines.s_nom, pypsa_timedec.examples.ieee118(1).lines.x
    assert grown.max() > 1.1 and (n.lines.x * grown).tolist() == pytest.approx(before.tolist())


@pytest.mark.slow
def test_the_planning_example_gives_tables_and_a_map(run, tmp_path):
    report = run("examples/planning.py").timedec
    assert len(report.corrective_moves) and len(report.islands) and not len(report.skipped_outages)
    assert (tmp_path / "loadings.png").stat().st_size > 10_000


@pytest.mark.slow
def test_the_quickstart_shows_coordination(run):
    report = run("examples/quickstart.py").timedec
    assert report.history["stage"].unique().tolist() == ["start", "a-app", "polish"]
    assert not report.fallback
    assert report.dispatch["shed"].max() < 1e-3
    assert report.storage["level"].iloc[23::24].min() > 1000


def test_the_reference_names_every_argument():
    text = (ROOT / "docs" / "reference.md").read_text("utf-8")
    for name in ("optimize_timedec", "audit_contingencies", "compare", "subhorizons"):
        for parameter in inspect.signature(getattr(pypsa_timedec, name)).parameters.values():
            assert parameter.kind == parameter.VAR_KEYWORD or re.search(
                rf"\b{parameter.name}\b", text
            )
