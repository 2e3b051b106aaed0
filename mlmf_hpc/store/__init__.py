"""The campaign directory: HDF5 shards, their compaction, the ledger and the lock."""
