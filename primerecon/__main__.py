import sys

from primerecon.cli import main

sys.exit(main())
