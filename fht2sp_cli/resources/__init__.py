"""Memory, disk and processors: what the machine has, and how a run keeps within it."""
