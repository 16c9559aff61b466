"""Runs the command line, for `python -m rdsbr`."""

from .cli import main

if __name__ == "__main__":
    main()
