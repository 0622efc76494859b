"""The `ssm` command. Results go to standard output; progress, warnings and errors to standard error."""

import gc
import os
import sys
import warnings
from collections.abc import Sequence

from ssm._cli.options import parser
from ssm._core.errors import InputError, SSMWarning
from ssm_kernels.compile import JitDisabledError


def main(arguments: Sequence[str] | None = None) -> int:
    options = parser().parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", SSMWarning)
            warnings.showwarning = lambda message, *_, **__: print(f"ssm: warning: {message}", file=sys.stderr)
            options.run(options)
            sys.stdout.flush()
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (InputError, OSError, MemoryError, JitDisabledError) as error:
        print(f"ssm: error: {str(error) or 'out of memory'}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("ssm: interrupted", file=sys.stderr)
        return 130
    return 0


def run() -> None:
    """`main`, in a process of its own. Sweeping imported modules for garbage would take a third of a short run."""
    gc.freeze()
    gc.set_threshold(500_000)
    status = main()
    gc.freeze()
    sys.exit(status)
