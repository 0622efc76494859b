"""Markov chains on a finite set of states: the recursions, and the switching models that stand on them."""
