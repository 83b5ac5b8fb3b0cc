"""Writing a solver as C: its model, its tables, its files, and the check of them."""
