"""The code in the README and the manual, and everything in examples/, runs."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(<!-- not run: .+ -->\s*)?^```python\n((?s:.*?))^```", re.MULTILINE)


def samples(page):
    return [code for skipped, code in BLOCK.findall(page.read_text(encoding="utf-8")) if not skipped]


def run(folder, *arguments):
    done = subprocess.run([sys.executable, *map(str, arguments)], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("page", [page for page in PAGES if samples(page)], ids=lambda page: page.name)
def test_the_samples_of_a_page_run_in_order(page, tmp_path):
    (tmp_path / "samples.py").write_text("\n".join(samples(page)), encoding="utf-8")
    run(tmp_path, "samples.py")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def numbers(text):
    return [float(number) for number in re.findall(r"-?\d+\.\d+(?:e[-+]\d+)?", text)]


@pytest.mark.parametrize("name", ["lennard_jones", "pressure_vessel", "spring", "welded_beam"])
def test_an_example_prints_the_published_answer_beside_its_own(name, tmp_path):
    found, published, *_ = numbers(run(tmp_path, ROOT / "examples" / f"{name}.py"))
    assert found == pytest.approx(published, rel=1e-4)


def test_the_demo_reaches_the_published_answer_with_migrants_on_both_islands(tmp_path):
    reports = run(tmp_path, ROOT / "examples" / "ring.py").strip().split("\n\n")
    assert len(reports) == 3
    for report in reports:
        found, published = numbers(report)
        assert found == pytest.approx(published, abs=1e-3)
    for report in reports[:2]:
        assert len(re.findall(r" [1-9][\d,]* adopted", report)) == 2


def test_the_nist_example_reaches_the_certified_sum(nist_dir, tmp_path):
    found, certified = numbers(run(tmp_path, ROOT / "examples" / "nist_fit.py", nist_dir / "Thurber.dat"))[-2:]
    assert found == pytest.approx(certified, rel=1e-6)


def test_pycma_and_jade_exchange_migrants_and_solve_their_problem(tmp_path):
    printed = run(tmp_path, ROOT / "examples" / "own_search.py")
    assert numbers(printed)[0] < 1e-8 and len(re.findall(r"and [1-9]\d* were adopted", printed)) == 2


def test_the_plotting_example_draws_its_picture(tmp_path):
    run(tmp_path, ROOT / "examples" / "convergence.py")
    assert (tmp_path / "convergence.png").read_bytes().startswith(b"\x89PNG")
