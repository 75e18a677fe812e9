"""What every driver shares: its options, its bookkeeping and its result."""
