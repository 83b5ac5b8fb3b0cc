"""What the user says about a problem: its phases, quantities and constraints."""
