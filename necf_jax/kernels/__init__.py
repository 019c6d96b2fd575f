"""Faster forms of functions in `ops`, each for one back end. `dispatch` chooses among them."""
