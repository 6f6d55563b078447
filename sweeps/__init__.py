"""Fill a cube: its design, its arrays, and the loop between them."""
