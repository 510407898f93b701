"""What every part of jiq shares."""
