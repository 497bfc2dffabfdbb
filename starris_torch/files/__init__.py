"""Reading, checking and writing everything that is stored."""
