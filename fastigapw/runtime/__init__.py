"""The machine: threads, ranks, the memory at hand, and time."""

VERSION = "0.1.0"
