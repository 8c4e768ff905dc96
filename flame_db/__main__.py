import sys

from flame_db.cli import main

sys.exit(main())
