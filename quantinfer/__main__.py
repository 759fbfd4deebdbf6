"""`python -m quantinfer` is the command line."""

from quantinfer.cli import main

if __name__ == "__main__":
    main()
