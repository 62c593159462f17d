import sys

from jaxbeam.cli import main

sys.exit(main())
