import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_the_wheel_takes_every_package_and_data_file():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    folders = {".".join(path.parent.relative_to(ROOT).parts) for path in ROOT.glob("tfnmf/**/*.py")}
    assert set(settings["packages"]) == folders | {"tfnmf.configs"}
    for top in (ROOT / "tfnmf", ROOT / "configs"):
        shipped = {path for pattern in settings["package-data"]["*"] for path in top.glob(pattern)}
        files = {path for path in top.rglob("[!.]*") if path.is_file()}
        assert {path for path in files if path.suffix not in (".py", ".pyc")} == shipped
