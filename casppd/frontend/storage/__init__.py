"""What pickles hold, and what cannot be saved."""
