"""A package only so that mypy can tell this make_data.py from that of the crop example."""
