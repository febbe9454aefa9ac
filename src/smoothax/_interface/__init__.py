"""What all public calls have in common: checks, statuses, roles, storage and summaries."""
