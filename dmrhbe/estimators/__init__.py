"""The faces that scikit-learn's users know, and the rules that choose a bandwidth."""
