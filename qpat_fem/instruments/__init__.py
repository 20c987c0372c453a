"""What a scanner makes of the initial pressure."""
