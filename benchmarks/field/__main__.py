import sys

from benchmarks.field.run import main

sys.exit(main())
