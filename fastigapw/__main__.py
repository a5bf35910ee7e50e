"""`python -m fastigapw` is the `fastigapw` command."""

from fastigapw.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
