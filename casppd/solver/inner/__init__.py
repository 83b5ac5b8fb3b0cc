"""The convex subproblem, which both methods solve for a step."""
