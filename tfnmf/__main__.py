import sys

from tfnmf.cli import main

sys.exit(main())
