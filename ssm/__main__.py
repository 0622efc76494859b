import sys

from ssm._cli import main

sys.exit(main())
