"""An emulator of a model, fitted to arrays of its runs. It knows nothing of campaigns or files."""
