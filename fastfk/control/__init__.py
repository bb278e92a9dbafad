"""Plans and error control."""
