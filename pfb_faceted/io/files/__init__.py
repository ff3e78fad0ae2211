"""Safe writing, checkpoints and small text files."""
