"""The `tacit` command."""

import shutil
import signal
import sys
import sysconfig

from . import _tacit


def main() -> int:
    # Python's handler only sets a flag, which the command would never look at.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    program = shutil.which("tacit", path=sysconfig.get_path("scripts")) or sys.argv[0]
    return _tacit.main(program, sys.argv[1:])


if __name__ == "__main__":
    sys.exit(main())
