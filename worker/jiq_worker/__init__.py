"""Workers: synthetic, sidecar and middleware."""
