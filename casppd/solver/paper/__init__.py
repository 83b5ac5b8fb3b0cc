"""The method as the paper has it."""
