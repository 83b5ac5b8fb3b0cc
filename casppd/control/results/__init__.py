"""Reading, judging and simulating a solved problem."""
