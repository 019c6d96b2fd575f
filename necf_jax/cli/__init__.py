"""The `necf` command: arguments, progress and messages."""
