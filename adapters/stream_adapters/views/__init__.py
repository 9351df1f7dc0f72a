"""Results for people and pipes: dashboard, report, comparison, log and JSON Lines."""
