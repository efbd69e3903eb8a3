from tests.cli.conftest import tfnmf
from tests.report.conftest import browser, visit

__all__ = ["browser", "tfnmf", "visit"]
