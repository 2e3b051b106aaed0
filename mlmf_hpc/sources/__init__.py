"""A campaign's runs as sources for inference: its scalar outputs, its fields in tiles, and its emulator."""
