"""The `agis` command: arguments and terminal output."""
