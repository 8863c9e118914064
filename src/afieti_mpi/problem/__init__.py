"""What the user asks: materials, supports, loads, and the file that states them. Private."""
