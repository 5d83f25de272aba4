"""`python -m tests.system.few_candidates` is the `agis` command, with any sky counted as a large one."""

import sys

from agis.cli.main import main
from agis.solver import gathering
from agis.solver.decisions import candidates

candidates._FEWEST_SOURCES, candidates._FEWEST_PER_CANDIDATE = 0, 1
gathering._MOST_EXTRACTED_SHARE = 1
sys.exit(main())
