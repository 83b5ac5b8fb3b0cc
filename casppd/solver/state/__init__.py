"""What both methods work on, and how they judge and record it."""
