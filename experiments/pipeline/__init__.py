"""What every command shares: entries, the tasks that run them, and the rows that come of it."""
