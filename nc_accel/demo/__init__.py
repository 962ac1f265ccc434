"""What `nc-accel demo` loads and asks."""
