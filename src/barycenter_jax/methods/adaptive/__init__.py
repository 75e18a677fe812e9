adaptive=None
