"""What a schedule costs a battery."""
