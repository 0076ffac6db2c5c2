"""Laws fitted to losses, cell by cell."""
