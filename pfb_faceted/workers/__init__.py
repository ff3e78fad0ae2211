"""One function per subcommand, from a settings dataclass to a result."""
