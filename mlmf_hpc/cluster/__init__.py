"""Workers: starting them, feeding them batches, and what they do with one."""
