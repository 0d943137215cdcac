"""`python -m hmcjax` is the `hmcjax` command."""

import sys

from hmcjax.commands.cli import script

if __name__ == "__main__":
    sys.exit(script())
