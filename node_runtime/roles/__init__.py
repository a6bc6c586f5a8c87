"""What each role does in an awake slot. Every module has one function, `work(node)`."""
