"""The `c2st` command. Parsing imports nothing heavy, so that --help answers at once."""

import os
import sys

from torch_c2st.cli.parser import build_parser
from torch_c2st.errors import InputError
from torch_c2st.render.wording import printable

# The calls' errors name their cures as Python's arguments.
_FLAGS = {'missing="drop"': "--missing drop", "types={'y': 'number'}": "--numeric"}


def main(arguments: list[str] | None = None) -> int:
    """Return 0 if it ran, 1 if it rejected under --fail-on-reject, and 2 for bad input."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    args = build_parser().parse_args(arguments)
    try:
        from torch_c2st.cli.commands import run

        return run(args)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (InputError, ImportError, OSError) as error:
        message = printable(error)
        for argument, flag in _FLAGS.items():
            message = message.replace(argument, flag)
        print(f"c2st: error: {message}", file=sys.stderr)
        return 2
    except MemoryError:
        print(
            "c2st: error: out of memory. Take a sample of the rows, or fewer columns.",
            file=sys.stderr,
        )
        return 2
    except KeyboardInterrupt:
        return 130
    except Exception:
        # A fault of ours must not exit with 1, which a script would read as a rejection.
        sys.excepthook(*sys.exc_info())
        return 3
