"""Batch jobs, as the driver sees them: their scripts, submitting and watching them, and their accounts."""
