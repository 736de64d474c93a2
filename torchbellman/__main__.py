"""`python -m torchbellman` is the `torchbellman` command."""

from torchbellman.command.main import main

if __name__ == "__main__":
    raise SystemExit(main())
