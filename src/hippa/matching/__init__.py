"""Which source row belongs with which target row. Each matcher returns a `result.Matching`."""
