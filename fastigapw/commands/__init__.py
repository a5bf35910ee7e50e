"""The subcommands. Each module has `declare(commands)`; handlers import what they need, so `--help` starts at once."""
