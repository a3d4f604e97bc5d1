"""What is sold, and at which prices."""
