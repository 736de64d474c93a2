"""Lightning modules, checkpoints and the command."""
