"""What a designed measurement gains, against three other ways to spend the lab time."""
