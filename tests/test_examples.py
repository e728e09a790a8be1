import runpy
from pathlib import Path

EXAMPLES = Path(__file__).parent.parent / "examples"


def test_the_extended_model_is_certified(capsys):
    runpy.run_path(EXAMPLES / "extended_model.py")
    assert "Certified optimal for the extended problem" in capsys.readouterr().out
