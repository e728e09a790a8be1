"""`python -m slgm_cvx` is the `slgm` command."""

import sys

from slgm_cvx.cli.main import main

sys.exit(main())
