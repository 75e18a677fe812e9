"""Where to test next: the methods, behind one ask/tell protocol."""
