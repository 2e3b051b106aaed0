"""Campaign and site files, as frozen pydantic models."""
