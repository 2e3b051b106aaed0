"""Running models on workers. The modules at this level are shared by the driver and the workers."""
