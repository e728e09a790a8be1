import re
import shlex
from pathlib import Path

import pytest

from slgm_cvx.cli.main import main

ROOT = Path(__file__).parent.parent
PAGES = {
    path: path.read_text(encoding="utf-8") for path in (*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"))
}


EXAMPLE = re.compile(r"```(python|console)\n(.*?)```", re.DOTALL)
# What each page says that its examples show, as patterns that their output must have.
OUTPUTS = {
    "README.md": [r"\[5 rows x 11 columns\] 1\n", r"ExtendedCertificate\(status='optimal'"],
    "analyse.md": [r"realgdp +-- realinv +\+ simultaneous", r"\(2, 10, 10\)"],
    "command.md": [
        "Edges: 4 of 28 pairs",
        "Hidden drivers: 1",
        "AUD -- NZD",
        "PASSED: 2 of 2 answers",
    ],
    "compare.md": [r"^1\.78", "The graph is not shown to change"],
    "method.md": [r"status='optimal'", r"\n8 0\.028\d+\n16 0\.0029\d+\n64 \S+e-0[789]\n"],
    "paper.md": [r"optimum 2\.57186, true dual 2\.57186", r"printed dual 2\.554"],
    "preparation.md": [r"\['codes', 'cycles'\]"],
    "prototype.md": [r"objective=5\.0140", r"objective=5\.0357", "Certified optimal for the ext"],
    "reading.md": [r"2 +131\.5 +NaN", "text above the table is left out"],
    "solve.md": [r"\('realgdp', 'realcons'\)", r"report\.html"],
    "tutorial-driver.md": [r"\n2 \[0\.34 0\.09\]", "2018-01-01 +GBP", "2016-06-24 GBP"],
    "tutorial-solver.md": [r"^optimal 7\.34895 7\.34895\nTrue", "FAIL support"],
    "tutorial-study.md": [r"stress +worry +stress", r"stress +worry +\S+ +\S+ +True"],
    "verify.md": ["pairs: 8 edges, 2 proven non-edges", "the transposed blocks are far closer"],
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::slgm_cvx.DataWarning")
@pytest.mark.parametrize(
    "page", sorted(p for p in PAGES if EXAMPLE.search(PAGES[p])), ids=lambda p: p.name
)
def test_the_examples_print_what_the_page_says(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    names = {}
    for language, code in EXAMPLE.findall(PAGES[page]):
        if language == "python":
            exec(code, names)
        else:
            for line in code.splitlines():
                assert main(shlex.split(line.removeprefix("$ slgm "))) == 0
    output = capsys.readouterr().out
    assert [pattern for pattern in OUTPUTS[page.name] if not re.search(pattern, output)] == []


def test_the_tests_that_the_docs_name_exist():
    named = [(p, *m) for p in PAGES for m in re.findall(r"\[(test_\w+)\]\((.+?)\)", PAGES[p])]
    assert named
    for page, test, path in named:
        assert f"def {test}(" in (page.parent / path).read_text(encoding="utf-8")


def test_links_lead_somewhere():
    targets = [
        page.parent / link for page in PAGES for link in re.findall(r"\]\(([^)#]+)", PAGES[page])
    ]
    assert targets
    assert [target for target in targets if not target.exists()] == []


def test_ci_runs_the_readmes_test_command():
    (command,) = [line for line in PAGES[ROOT / "README.md"].splitlines() if "bin/pytest" in line]
    assert command in (ROOT / ".ci" / "run").read_text()
