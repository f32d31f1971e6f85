"""What a person changes, by whichever way in."""
