import sys

from venuekit.cli import main

sys.exit(main())
