"""`python -m torch_c2st` is the `c2st` command."""

import sys

from torch_c2st.cli import main

if __name__ == "__main__":
    sys.exit(main())
