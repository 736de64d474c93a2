"""`python -m torchbellman` is the `torchbellman` command."""

from torchbellman.training.command import main

raise SystemExit(main())
