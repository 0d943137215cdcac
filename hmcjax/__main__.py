"""`python -m hmcjax` is the `hmcjax` command."""

import sys

from hmcjax.cli import main

if __name__ == "__main__":
    sys.exit(main())
