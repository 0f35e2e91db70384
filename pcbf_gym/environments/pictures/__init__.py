"""What `render` draws."""
