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


@pytest.mark.filterwarnings("ignore::slgm_cvx.DataWarning")
@pytest.mark.parametrize(
    "page", sorted(p for p in PAGES if EXAMPLE.search(PAGES[p])), ids=lambda p: p.name
)
def test_the_examples_run(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    names = {}
    for language, code in EXAMPLE.findall(PAGES[page]):
        if language == "python":
            exec(code, names)
        else:
            for line in code.splitlines():
                assert main(shlex.split(line.removeprefix("$ slgm "))) == 0
    assert capsys.readouterr().out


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
