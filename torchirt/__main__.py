"""`python -m torchirt`."""

import sys

from torchirt.cli import main

sys.exit(main())
