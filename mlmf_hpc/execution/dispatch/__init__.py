"""The driver's choice of what runs where: batches, their sizes, retries and walltimes."""
