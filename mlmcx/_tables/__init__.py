"""Tables of numbers from users' text files."""
