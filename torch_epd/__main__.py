"""`python -m torch_epd` is the `torch-epd` command."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
