"""Check what users pass, and call and examine their functions."""
