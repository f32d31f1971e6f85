"""What an administrator does to the list and asks of it, by whichever way in."""
