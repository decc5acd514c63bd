"""How the nodes talk: messages, signs of life, and the part that each node has in common."""
