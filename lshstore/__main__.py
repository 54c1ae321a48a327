"""`python -m lshstore` is the command line."""

from lshstore.cli import main

if __name__ == "__main__":
    main(prog_name="lshstore")
