"""Results at rest and in transit: records, messages, the store, tables and the summary."""
