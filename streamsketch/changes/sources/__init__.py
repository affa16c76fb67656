"""The servers and tables that `follow` reads by itself, and from a position of its choosing."""
