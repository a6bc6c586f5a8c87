"""`python -m mainswatch` is the `mainswatch` command."""

from mainswatch.cli import main

if __name__ == "__main__":
    main()
