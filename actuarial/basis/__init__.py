"""The basis: the one object that gives a life its hazard, and the layers of which it is made."""
