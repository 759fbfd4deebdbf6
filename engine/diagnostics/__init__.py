"""What a design allows: its clusters, arms, ties, periods and policies, and the rules of thumb."""
