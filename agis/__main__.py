"""`python -m agis` is the `agis` command."""

import sys

from agis.cli.main import main

sys.exit(main())
