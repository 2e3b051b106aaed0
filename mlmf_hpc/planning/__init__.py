"""What to run next, and when to stop. A decision is a pure function of the stored runs."""
