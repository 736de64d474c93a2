"""The `torchbellman` command."""
