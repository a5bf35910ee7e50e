"""`python -m fastigapw` is the `fastigapw` command."""

from fastigapw.cli import start

if __name__ == "__main__":
    start()
