"""What the user asks: the layout of x, where it may go, and the function of it."""
