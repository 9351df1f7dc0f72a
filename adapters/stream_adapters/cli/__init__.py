"""The `cardioresp` command. Each subcommand has a module, and imports heavy things when run."""

import gc
import io
import os
import sys


def main() -> None:
    # The matrices are tiny: a BLAS thread pool would only burn CPU while it starts and spins.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make many lasting objects and events form no cycles, so frequent collection is waste.
    gc.set_threshold(50_000)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a pipe on Windows has few letters
    try:
        _run()
    except KeyboardInterrupt:
        sys.exit(130)
    finally:
        gc.freeze()  # spares the interpreter a last walk through all of numba


def _run() -> None:
    from stream_adapters.cli.app import app
    from stream_adapters.host.text import printable
    from stream_engine.errors import InputError

    try:
        app(prog_name="cardioresp")
    except (InputError, OSError) as error:
        lines = (printable(line) for line in str(error).split("\n"))
        print("error:", "\n".join(lines), file=sys.stderr)
        mistakes = (InputError, FileNotFoundError, NotADirectoryError, PermissionError)
        sys.exit(2 if any(isinstance(e, mistakes) for e in (error, error.__context__)) else 1)
