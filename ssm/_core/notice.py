"""Telling someone who waits that kernels are being compiled."""

import sys
from contextlib import suppress

from ssm._core.threads import is_watched
from ssm_kernels.cache import BEFORE_COMPILING

_NOTICE = "ssm: compiling the kernels that this needs; later runs read them from a cache"


def announce_compiling() -> None:
    """From now on, say once that a kernel is not in the cache."""
    said = False

    def say() -> None:
        from multiprocessing import parent_process

        nonlocal said
        with suppress(AttributeError, OSError, ValueError):  # A closed or makeshift stream must not stop the work.
            if not said and is_watched() and parent_process() is None:  # Workers share their parent's terminal.
                said = True
                print(_NOTICE, file=sys.stderr, flush=True)

    BEFORE_COMPILING.append(say)
