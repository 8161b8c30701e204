import re
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_each_equation_names_a_function_that_exists():
    page = (ROOT / "docs/mathematics.md").read_text(encoding="utf-8")
    pointers = re.findall(r"`(\w+)`\s+in\s+`([\w/]+)`", page)
    assert len(pointers) > 10
    for name, folder in pointers:
        files = (ROOT / "hybridjax" / folder).rglob("*.py")
        assert any(f"def {name}(" in file.read_text(encoding="utf-8") for file in files), name
