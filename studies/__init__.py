"""The commands behind every figure and number in the docs. Run each as ``python -m studies.NAME``."""
