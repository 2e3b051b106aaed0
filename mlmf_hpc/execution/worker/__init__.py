"""The code that runs on a compute node. It imports none of the driver's code."""
