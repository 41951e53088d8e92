"""`python -m ltpfloq`."""

import sys

from ltpfloq.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
